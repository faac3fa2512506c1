"""A producer and a consumer on python-ndn's second API, which signs commands as NDN 0.3 does."""

import asyncio
import itertools

from ndn.appv2 import NDNApp, pass_all
from ndn.encoding import Name
from ndn.security import DigestSha256Signer
from ndn.types import InterestNack


async def show(consumer, name):
    try:
        name, content, _ = await consumer.express(name, pass_all, can_be_prefix=True, must_be_fresh=True)
        print(Name.to_str(name), bytes(content).decode())
    except InterestNack as nack:
        print("nack", nack.reason)


async def main():
    producer, consumer = apps = [NDNApp(), NDNApp()]
    loops = [asyncio.create_task(app.main_loop()) for app in apps]
    while not all(app.face.running for app in apps):
        await asyncio.sleep(0.01)
    answers = itertools.count(1)

    def answer(name, _app_params, reply, _context):
        content = f"answer {next(answers)}".encode()
        reply(
            producer.make_data(
                name + Name.from_str("/v=1"), content, DigestSha256Signer(), freshness_period=60000
            )
        )

    producer.attach_handler("/py", answer)
    assert await producer.register("/py")
    for name in ["/py/a", "/py/a", "/nowhere"]:
        await show(consumer, name)
    assert await producer.unregister("/py")
    await show(consumer, "/py/b")
    for app in apps:
        app.shutdown()
    await asyncio.gather(*loops)


asyncio.run(main())
