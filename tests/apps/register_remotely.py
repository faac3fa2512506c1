"""Registers /ndn/site/py at 10.9.0.1 with a signed command, as a laptop would, and serves it."""

import sys
from pathlib import Path

from ndn import appv2, security
from ndn.app_support import nfd_mgmt
from ndn.transport.stream_face import TcpFace

sys.path.insert(0, str(Path(__file__).parent.parent))
from keys import Timed  # noqa: E402

key_name, key, certificate = sys.argv[1], bytes.fromhex(sys.argv[2]), bytes.fromhex(sys.argv[3])
signer = security.Sha256WithEcdsaSigner(key_name, key)
app = appv2.NDNApp(face=TcpFace("10.9.0.1"))
app.attach_handler(key_name, lambda _name, _parameters, reply, _context: reply(certificate))
app.attach_handler("/ndn/site/py", lambda name, _, reply, __: reply(app.make_data(name, b"python", signer)))


async def register():
    name = nfd_mgmt.make_command_v2("rib", "register", app.face, name="/ndn/site/py", origin=65)
    _, reply, _ = await app.express(name, appv2.pass_all, b"", Timed(signer), lifetime=30_000)
    print("status", nfd_mgmt.parse_response(reply)["status_code"], flush=True)


app.run_forever(after_start=register())
