import fc from 'fast-check';
import kafkajs from 'kafkajs';
import { describe, expect, it } from 'vitest';
import { Connection } from '../../../../lib/driver/kafka/kafkajs/internals.js';
import { sequenceAfter } from '../../../../lib/driver/kafka/producing/batch.js';
import { ByteReader, ByteWriter } from '../../../../lib/driver/kafka/protocol/bytes.js';
import { Code } from '../../../../lib/driver/kafka/protocol/codes.js';
import {
  decodeAssignment,
  decodeSubscription,
  encodeAssignment,
  encodeSubscription,
} from '../../../../lib/driver/kafka/protocol/consumer-protocol.js';
import { refusal } from '../../../../lib/driver/kafka/protocol/faults.js';
import { Frames } from '../../../../lib/driver/kafka/protocol/frames.js';
import { roundRobin } from '../../../../lib/driver/assigners/round-robin.js';

const seeded = { seed: 7, numRuns: 300 };
const bytes = fc.uint8Array({ maxLength: 60 }).map((array) => Buffer.from(array));

describe('frames', () => {
  it('come out whole however the stream is cut', () => {
    const frames = fc.array(bytes.map((body) => Buffer.concat([Buffer.alloc(4, 1), body])));
    const property = fc.property(frames, fc.integer({ min: 1, max: 90 }), (sent, step) => {
      const out = new ByteWriter();
      for (const frame of sent) out.bytes(frame);
      const stream = out.toBuffer();
      const received: Buffer[] = [];
      const cutter = new Frames((frame) => received.push(frame));
      for (let at = 0; at < stream.length; at += step) cutter.push(stream.subarray(at, at + step));
      expect(received).toEqual(sent);
    });
    fc.assert(property, seeded);
  });

  it('refuse a stream that is not Kafka’s', () => {
    expect(() => new Frames(() => undefined).push(Buffer.from('HTTP/1.1 400'))).toThrow(/Kafka/);
  });
});

describe('protocol primitives', () => {
  it.for([false, true])('round-trip, small and large (flexible: %s)', (flexible) => {
    const item = fc.tuple(
      fc.maxSafeInteger(),
      fc.string({ unit: 'grapheme', maxLength: 300 }),
      fc.constantFrom(0, 500, 20_000).map((size) => Buffer.alloc(size, 7)),
    );
    const property = fc.property(fc.array(item, { maxLength: 5 }), (items) => {
      const out = new ByteWriter(flexible);
      out.structs(items, ([number, text, data]) => out.int64(number).string(text).bytes(data));
      const from = new ByteReader(out.toBuffer(), flexible);
      const read = from.structs(() => [from.int64(), from.string(), from.bytes().toString('hex')]);
      expect(read).toEqual(
        items.map(([number, text, data]) => [number, text, data.toString('hex')]),
      );
    });
    fc.assert(property, seeded);
  });

  it('count from one in flexible versions, where zero is null', () => {
    const out = new ByteWriter(true).string(null).string('ab').bytes(Buffer.alloc(127));
    expect([...out.toBuffer().subarray(0, 6)]).toEqual([0, 3, 97, 98, 0x80, 1]);
  });

  it('pass over tagged fields', () => {
    // Two structs of one byte each. The first has two tagged fields, of three bytes and of none.
    const from = new ByteReader(Buffer.of(3, 7, 2, 0, 3, 9, 9, 9, 5, 0, 8, 0), true);
    expect(from.structs(() => from.int8())).toEqual([7, 8]);
  });

  it('wrap sequence numbers as brokers do', () => {
    expect([1, 2, 5].map((count) => sequenceAfter(2 ** 31 - 2, count))).toEqual([
      2 ** 31 - 1,
      0,
      3,
    ]);
  });
});

describe('assignment', () => {
  it('uses kafkajs’s formats, whatever a topic is called', () => {
    const { MemberAssignment, MemberMetadata } = kafkajs.AssignerProtocol;
    const userData = Buffer.from('data');
    const state = {
      topics: ['a', 'b'],
      userData,
      owned: [{ topic: 'b', partition: 1 }],
      generation: 9,
    };
    const memberMetadata = encodeSubscription(state);
    expect(MemberMetadata.decode(memberMetadata)).toMatchObject({ topics: ['a', 'b'], userData });
    expect(decodeSubscription({ memberId: 'm', memberMetadata })).toEqual({
      memberId: 'm',
      ...state,
    });
    const theirs = MemberMetadata.encode({ version: 0, topics: ['a'], userData });
    expect(decodeSubscription({ memberId: 'm', memberMetadata: theirs })).toMatchObject({
      topics: ['a'],
      userData,
      owned: [],
    });
    expect(MemberAssignment.decode(encodeAssignment([{ topic: 'a', partition: 3 }]))).toMatchObject(
      {
        assignment: { a: [3] },
      },
    );
    const odd = ['__proto__', 'constructor'].map((topic) => ({ topic, partition: 1 }));
    expect(decodeAssignment(encodeAssignment(odd)).partitions).toEqual(odd);
  });

  it('survives any member metadata', () => {
    const property = fc.property(bytes, (memberMetadata) => {
      const odd = decodeSubscription({ memberId: 'odd', memberMetadata });
      const sound = { memberId: 'sound', topics: ['orders'], userData: Buffer.alloc(0) };
      expect(roundRobin([odd, sound], new Map([['orders', 2]])).get('sound')).toHaveLength(2);
    });
    fc.assert(property, seeded);
  });

  it('gives each partition to exactly one member that reads its topic', () => {
    const names = ['a', 'b', 'constructor'];
    const property = fc.property(fc.array(fc.subarray(names)), fc.nat(9), (lists, count) => {
      const members = lists.map((topics, n) => ({
        memberId: `${n}`,
        topics,
        userData: Buffer.of(),
      }));
      const shares = roundRobin(members, new Map(names.map((name) => [name, count])));
      const given = [...shares.values()].flat().map((p) => `${p.topic}:${p.partition}`);
      expect(given).toHaveLength(new Set(lists.flat()).size * count);
      expect(new Set(given).size).toBe(given.length);
      for (const { memberId, topics } of members) {
        for (const { topic } of shares.get(memberId)!) expect(topics).toContain(topic);
      }
    });
    fc.assert(property, seeded);
  });
});

describe('errors', () => {
  it('point at the setting behind a coordinator that never comes', () => {
    expect(refusal(Code.COORDINATOR_NOT_AVAILABLE, 'join').message).toContain(
      'offsets.topic.replication.factor',
    );
  });

  it('say which kafkajs is needed when its internals differ', () => {
    expect(() => new Connection({} as never, false)).toThrow(/Connection\.connect.*2\.2\.4/);
  });
});
