import { expect, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { numbersOf, owned, untilShared } from './support.js';

it('gives no partitions to a member that is draining before it leaves', async (test) => {
  const topic = await createTopic(unique(), { partitions: 6 });
  const [called, slow] = [gate(), gate()];
  const options = { consumer: { groupId: unique() }, gracePeriod: 100_000 };
  const start = () =>
    startApp(test, [onEvent(topic, () => (called.open(), slow.promise))], options);
  const [stayer, slowLeaver, quickLeaver] = [await start(), await start(), await start()];
  test.onTestFinished(() => slow.open());
  await untilShared([stayer, slowLeaver, quickLeaver], [2, 2, 2]);
  const held = numbersOf(owned(slowLeaver));
  await produce(topic, [{ partition: held[0], value: 'v' }]);
  await called.promise;

  const closed = slowLeaver.app.close();
  await quickLeaver.app.close();
  await until(() => owned(stayer).length >= 4);
  expect(numbersOf(owned(stayer))).not.toContain(held[0]);
  slow.open();
  await closed;
  await untilShared([stayer], [6]);
});
