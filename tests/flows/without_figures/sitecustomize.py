"""With this folder in PYTHONPATH, a run draws no figure, in whatever process Prefect starts for it."""

import atexit
import gc
import sys


class BeforeTheReport:
    def find_spec(self, name, *_):
        if name == "frailmix.flows.stages.publishing.write_report":
            from frailmix.report import figures

            figures.FIGURES = ()


sys.meta_path.insert(0, BeforeTheReport())
# These processes end within seconds, and collecting garbage would slow their imports and their exit.
gc.disable()
atexit.register(gc.freeze)
