"""An owner's program, which answers lines as `agent --repeat` does.

    python owner.py SERVER

`mine.py`, in the working directory, has `ARGUMENTS` for `connect` and a function `update(me, changes)`.
"""

import json
import runpy
import sys

import pushpull_net

if __name__ == "__main__":
    mine = runpy.run_path("mine.py")
    options = {"key": "key", "listen": "127.0.0.1", "checkpoint": "saved", **mine["ARGUMENTS"]}
    with pushpull_net.connect("agreement.json", sys.argv[1], **options) as me:
        for line in sys.stdin:
            changes = json.loads(line)
            slot = changes.pop("@slot")
            try:
                mine["update"](me, changes)
                answer = me.solve(slot=slot).to_dict()
            except pushpull_net.InputError as error:
                answer = {"status": "refused", "message": str(error)}
            print(json.dumps(answer), flush=True)
