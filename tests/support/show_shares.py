"""Prints what each actor of a pool is given, on a private Ray with two logical GPUs."""

import json
import os

from rakempc.platform.actor import Recipe
from rakempc.platform.cluster import connect
from rakempc.platform.devices import Share, share_for, shares_for


class OneTaskEach:
    waiting = 100

    def __init__(self, count):
        self.count, self.answers = count, []

    @property
    def finished(self):
        return len(self.answers) == self.count and self.is_told()

    def is_told(self):
        return True

    def take(self, held, actors):
        if "asked" in held:
            return None
        held.add("asked")
        return "report"

    def done(self, task, result):
        self.answers.append(result)

    def tick(self, actors):
        pass


with connect(None, num_cpus=4, num_gpus=2):
    from rakempc.platform.pool import Pool
    from rakempc.platform.supply import Supply

    found = {}
    for device, fraction in (("auto", 1.0), ("gpu", 0.5), ("cpu", 1.0)):
        pool = Pool(
            Recipe(
                "troubled:reporter", share_for(device, fraction, 2), 60, import_paths=(os.getcwd(),)
            )
        )
        work = OneTaskEach(pool.capacity())
        pool.run(work)
        pool.close()
        found[device] = work.answers
    for broken, count in ((["0"], 1), (["0", "1"], 4)):
        said, work = [], OneTaskEach(count)
        options = {"arguments": {"broken": broken}, "import_paths": (os.getcwd(),)}
        recipe = Recipe("troubled:reporter", Share(0), 60, **options)
        pool = Pool(recipe, supply=Supply(shares_for("auto", 1), said.append))
        work.is_told = said.__len__
        pool.run(work)
        pool.close()
        found[f"{len(broken)} broken"] = work.answers, said
    print(json.dumps(found))
