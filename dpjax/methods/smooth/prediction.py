"""What the plausible systems predict for runs of the whole real system."""

import numpy as np

from dpjax.evidence.leeway import Chances
from dpjax.evidence.system_runs import Prediction
from dpjax.methods.smooth.carrying import Carrier
from dpjax.methods.smooth.parts import SYSTEMS
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.study import SYSTEM_TESTS


def prediction(of_field: Carrier) -> Prediction:
    carrier, study = of_field.like(SYSTEM_TESTS), of_field.study
    compared = {name: study.simulation[name] for name in study.system_tests if name not in study.graph.field}

    def run(inputs: Table, chances: Chances, systems: np.ndarray) -> tuple[Table, np.ndarray]:
        signals = {name: np.zeros((len(systems), each.shape[1])) for name, each in compared.items()}
        covered, numbers = np.ones(len(systems), bool), np.where(systems > 0, 1 + systems % SYSTEMS, 0)
        for block in carrier.blocks(len(systems), 2):
            index, own = np.stack([0 * block, numbers[block]])[:, None], {k: e[None, block] for k, e in chances.items()}
            carried = carrier.carry(columns.take(inputs, block), own, index, np.ones(2))
            for name, values in signals.items():
                values[block] = carried.signals[name][-1, 0]
            if not systems.any():
                covered[block] = ~carrier.uncovered(carried)[0] & (carried.margins[0, 0, :, 1] >= 0)
        return signals, covered

    return Prediction(carrier.leeway, {name: each.chances for name, each in carrier.responses.items()}, run)
