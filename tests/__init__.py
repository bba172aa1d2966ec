import os

# Several workers share the cores, and idle threads of numpy's would spin on them. This must come
# before numpy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
