"""Write the shards of one run with several releases. It is kept as their record.

Each release runs it once, oldest first, and writes its own shard of three: 0.1.0 the first and
0.2.0 the second. The tests write the third.
"""

import os
from pathlib import Path

import qsmc

os.chdir(Path(__file__).parent)
qsmc.run("study.toml", output="sharded.h5", shard=(["0.1.0", "0.2.0"].index(qsmc.__version__), 3))
