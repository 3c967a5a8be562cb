import { once } from 'node:events';
import net from 'node:net';
import { expect, it, vi, type TestContext } from 'vitest';
import { encodeBatch } from '../../../../lib/driver/codec/encode.js';
import { ByteReader, ByteWriter } from '../../../../lib/driver/kafka/protocol/bytes.js';
import { Frames } from '../../../../lib/driver/kafka/protocol/frames.js';
import { kafkaDriver } from '../../../../lib/driver/kafka/index.js';
import { batch, follow, WRITE } from '../../../integration/driver/harness.js';

/*
 * A broker that is cut off from its cluster goes on answering clients, and believes that it still
 * leads. These two stand-ins play that quickly, and with the versions of an old Kafka.
 */
const [PRODUCE, FETCH, METADATA, API_VERSIONS] = [0, 1, 3, 18];
const VERSIONS = new Map([
  [PRODUCE, 3],
  [FETCH, 4],
  [METADATA, 7],
]);
const NOT_ENOUGH_REPLICAS = 19;
const PATIENT = { timeout: 15_000 };
const target = { topic: 'orders', partition: 0 };
const RECORDS = encodeBatch(batch('orders', ['new']).records, {
  producerId: -1n,
  producerEpoch: -1,
  baseSequence: -1,
  transactional: false,
  compression: 0,
  now: 0,
});

async function startBroker(t: TestContext, ports: number[]) {
  const broker = { leader: 0, epoch: 0, records: Buffer.alloc(0) as Buffer, code: 0, fetches: 0 };
  const answer = (key: number, version: number, out: ByteWriter) => {
    if (key === API_VERSIONS) {
      out.int16(0).array([...VERSIONS], ([api, most]) => out.int16(api).int16(0).int16(most));
    } else if (key === METADATA) {
      out.int32(0).array([...ports.entries()], ([id, port]) => {
        out.int32(id).string('127.0.0.1').int32(port).string(null);
      });
      out.string(null).int32(0).int32(1).int16(0).string(target.topic).int8(0);
      out.int32(1).int16(0).int32(0).int32(broker.leader);
      if (version >= 7) out.int32(broker.epoch);
      out.int32(0).int32(0).int32(0);
    } else if (key === PRODUCE) {
      out.partitions([target], () => out.int16(broker.code).int64(0).int64(-1)).int32(0);
    } else {
      const { records } = broker;
      broker.records = Buffer.alloc(0);
      broker.fetches++;
      out.int32(0).partitions([target], () => out.int16(0).int64(0).int64(0).int32(0));
      out.bytes(records);
    }
    return new ByteWriter().bytes(out.toBuffer()).toBuffer();
  };
  const server = net.createServer((socket) => {
    const frames = new Frames((frame) => {
      const from = new ByteReader(frame);
      const [key, version, id] = [from.int16(), from.int16(), from.int32()];
      const reply = () => socket.write(answer(key, version, new ByteWriter().int32(id)));
      setTimeout(reply, key === FETCH ? 10 : 0);
    });
    socket.on('data', (chunk: Buffer) => frames.push(chunk)).on('error', () => socket.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.onTestFinished(() => void server.close());
  ports.push((server.address() as net.AddressInfo).port);
  return broker;
}

async function startCluster(t: TestContext) {
  const ports: number[] = [];
  const [cutOff, healthy] = [await startBroker(t, ports), await startBroker(t, ports)];
  const quiet = () => undefined;
  const driver = kafkaDriver.create({
    client: { brokers: [`127.0.0.1:${ports[0]}`], connectionTimeout: 20_000 },
    log: { debug: quiet, log: quiet, warn: quiet, error: quiet },
    maxDecompressedBytes: 1024,
  });
  const now = performance.now.bind(performance);
  let skipped = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + skipped);
  t.onTestFinished(() => driver.close().then(() => clock.mockRestore()));
  const elect = () => Object.assign(healthy, { leader: 1, epoch: 1 });
  return { cutOff, healthy, driver, elect, skipAMinute: () => (skipped += 60_000) };
}

it('leaves a deposed leader that answers fetches with nothing, and never goes back', async (t) => {
  const { cutOff, healthy, driver, elect, skipAMinute } = await startCluster(t);
  const feed = follow(driver.createReader({}), target.topic);
  await vi.waitUntil(() => cutOff.fetches > 0, PATIENT);
  elect().records = RECORDS;
  skipAMinute();
  await vi.waitFor(() => expect(feed.values()).toEqual(['new']), PATIENT);

  const before = cutOff.fetches;
  for (let round = 0; round < 4; round++) {
    skipAMinute();
    await driver.countPartitions([target.topic]);
    const goal = cutOff.fetches + healthy.fetches + 3;
    await vi.waitUntil(() => cutOff.fetches + healthy.fetches >= goal, PATIENT);
  }
  expect(cutOff.fetches).toBe(before);
});

it('does not ask only the deposed leader who leads', async (t) => {
  const { cutOff, driver, elect, skipAMinute } = await startCluster(t);
  const producer = driver.createProducer({ ...WRITE, idempotent: false });
  const write = () => producer.write(batch(target.topic, ['a']), Date.now() + PATIENT.timeout);
  await write();
  elect();
  cutOff.code = NOT_ENOUGH_REPLICAS;
  skipAMinute();
  await expect(write()).resolves.toMatchObject({ baseOffset: 0 });
});

it('believes an earlier epoch from two brokers, as of a topic that was created again', async (t) => {
  const { cutOff, healthy, driver } = await startCluster(t);
  cutOff.epoch = healthy.epoch = 5;
  await driver.countPartitions([target.topic]);
  for (const broker of [cutOff, healthy]) Object.assign(broker, { leader: 1, epoch: 0 });
  healthy.records = RECORDS;
  await driver.countPartitions([target.topic]);
  const feed = follow(driver.createReader({}), target.topic);
  await vi.waitFor(() => expect(feed.values()).toEqual(['new']), PATIENT);
});
