"""Turns the files of a run of PLUMED or Colvars into samples, and a bias history if they give one.

`files.read_run` is the way in. It reads the files, lets `inputs` find the run's input, and lets
`identification` say what each bias is. It then calls `metadynamics` for a run with hills, or
`reweighted` for one whose rows carry their own weights.
"""
