"""A producer and a consumer on python-ndn's first API, which signs commands in the older format."""

import asyncio
import itertools

from ndn.app import NDNApp
from ndn.encoding import Name
from ndn.security import KeychainDigest
from ndn.types import InterestNack


async def show(consumer, name):
    try:
        name, _, content = await consumer.express_interest(name, can_be_prefix=True, must_be_fresh=True)
        print(Name.to_str(name), bytes(content).decode())
    except InterestNack as nack:
        print("nack", nack.reason)


async def main():
    producer, consumer = apps = [NDNApp(keychain=KeychainDigest()) for _ in range(2)]
    loops = [asyncio.create_task(app.main_loop()) for app in apps]
    while not all(app.face.running for app in apps):
        await asyncio.sleep(0.01)
    answers = itertools.count(1)

    def answer(name, _params, _app_params):
        producer.put_data(
            name + Name.from_str("/v=1"), f"answer {next(answers)}".encode(), freshness_period=60000
        )

    assert await producer.register("/py", answer)
    for name in ["/py/a", "/py/a", "/nowhere"]:
        await show(consumer, name)
    await producer.unregister("/py")
    await show(consumer, "/py/b")
    for app in apps:
        app.shutdown()
    await asyncio.gather(*loops)


asyncio.run(main())
