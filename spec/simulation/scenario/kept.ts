import type { Scenario } from './types.js';

const plain = { attempts: 1, retryDelayMs: 0, options: {} };
const route = 'topic0';

/** Shrunk scenarios of faults whose timing no test on a real broker can arrange. */
export const KEPT: Record<string, Scenario> = {
  'a lost partition starts no call in the slot that another has freed': {
    seed: 117_231,
    server: { graceMs: 1000, stuckMs: 60_000, maxConcurrency: 1 },
    routes: [{ ...plain, name: route, kind: 'event', partitions: 2 }],
    sends: [{ at: 5, route, records: [{ key: null }, { key: 'a', calls: [{ ms: 40 }] }] }],
    events: [{ at: 11, kind: 'session runs out', ms: 1500, route }],
  },
  'a commit from before a loss is not sent once the partition is back': {
    seed: 108_846,
    latencyMs: 15,
    server: { graceMs: 10_000, stuckMs: 1000, manualAck: true },
    routes: [
      { ...plain, name: route, kind: 'request', partitions: 1, options: { concurrency: 8 } },
    ],
    sends: [
      {
        at: 0,
        route,
        records: [{ key: 'a', calls: [{ ack: 'sendOffsets' }] }],
        secondCaller: true,
      },
      { at: 24, route, records: [{ key: 'b', calls: [{ ack: 'commitOffsets' }] }, { key: 'c' }] },
      {
        at: 254,
        route,
        records: [
          { key: 'a', calls: [{ ack: 'sendOffsets' }] },
          {
            key: 'a',
            calls: [
              { ms: 40, action: 'sendOffsets below the call', ack: 'commitOffsets' },
              { ms: 40 },
            ],
          },
        ],
      },
      { at: 304, route, records: [{ key: 'a' }, { key: 'c', calls: [{ ms: 10 }] }] },
    ],
    events: [
      { at: 239, kind: 'service joins and leaves', ms: 10, route },
      { at: 322, kind: 'session runs out', ms: 10, route },
    ],
  },
  'a record that is not due is not stuck while no slot is free': {
    seed: 38_756,
    server: { graceMs: 10_000, stuckMs: 300, maxConcurrency: 1, maxBufferedBytes: 2000 },
    routes: [
      { ...plain, name: route, kind: 'request', partitions: 3, options: { delayMs: 1500 } },
      { ...plain, name: 'topic1', kind: 'batch', partitions: 1 },
    ],
    sends: [
      { at: 0, route, records: [{ key: 'a' }] },
      { at: 0, route: 'topic1', records: [{ key: null, calls: [{ ms: 2500 }] }] },
      { at: 1205, route, records: [{ key: 'b' }] },
    ],
    events: [],
  },
};
