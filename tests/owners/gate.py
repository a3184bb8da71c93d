"""Runs a household's program as it is, but holds each of its requests until the test says `ask` or `skip`.

    python gate.py plan.py agreement.toml

Before the program's own line for a slot come two lines of JSON: the slot that it has reached, and then the answer.
"""

import json
import runpy
import sys

import pushpull_net

solve = pushpull_net.Connection.solve


def say(**line):
    print(json.dumps(line), flush=True)


def solve_when_told(me, slot):
    say(reached=slot)
    try:
        if input() == "skip":
            raise pushpull_net.InputError("skipped")
        result = solve(me, slot=slot)
    except pushpull_net.InputError as error:
        say(status="refused", message=str(error))
        raise
    say(**result.to_dict())
    return result


if __name__ == "__main__":
    pushpull_net.Connection.solve = solve_when_told
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
