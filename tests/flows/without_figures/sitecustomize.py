"""With this folder in PYTHONPATH, a run draws no figure, in whatever process Prefect starts for it."""

import sys

from frailmix.common.collector import collect_seldom


class BeforeTheReport:
    def find_spec(self, name, *_):
        if name == "frailmix.flows.stages.publishing.write_report":
            from frailmix.report import figures

            figures.FIGURES = ()


sys.meta_path.insert(0, BeforeTheReport())
collect_seldom()
