import os
from pathlib import Path

from hypothesis import settings

os.environ.setdefault("METASHUS_CACHE", str(Path(__file__).parents[1] / ".pytest_cache/compiled"))
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
