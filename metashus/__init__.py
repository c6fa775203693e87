"""metashus"""
