// What the test kit does under fake timers. `npm test` runs these with vitest's, and the package
// check with both kinds of Jest's.
import assert from 'node:assert/strict';
import { setTimeout as realTimeout } from 'node:timers';
import { Controller, Module } from '@nestjs/common';
import { EventPattern, MessagePattern } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import {
  BatchProcessor,
  HandlerOptions,
  RetryLaterError,
  type KafkaBatchServerOptions,
} from 'nestjs-kafka-transport';
import { InMemoryKafka, type InMemoryKafkaOptions } from 'nestjs-kafka-transport/testing';
import { concat, firstValueFrom, NEVER, of } from 'rxjs';

export interface FakeTimers {
  install(): void;
  remove(): void;
  advance(ms: number): Promise<unknown>;
  runAll(): Promise<unknown>;
  count(): number;
  clear(): void;
  /** Puts a spy that calls through on a function, until `remove`. */
  spyOn(owner: object, name: string): void;
}

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const PATIENT = { timeoutMs: 50_000 };
const KEEP_DELAYS = { skipDelays: false };

@Controller()
class Handlers {
  readonly calls: unknown[] = [];

  @EventPattern('failing')
  @HandlerOptions({ retry: { attempts: 2, delayMs: MINUTE, jitter: 0, topics: [HOUR] } })
  failing(value: unknown) {
    this.calls.push(value);
    throw new Error('down');
  }

  @EventPattern('outage')
  @HandlerOptions({
    circuitBreaker: { when: () => true, failures: 1, resetMs: HOUR },
    retry: { delayMs: MINUTE, jitter: 0 },
  })
  outage(value: unknown) {
    if (this.calls.push(value) === 1) throw new Error('away');
  }

  @EventPattern('later')
  later(value: unknown) {
    if (this.calls.push(value) === 1) throw new RetryLaterError('busy', { afterMs: MINUTE });
  }

  @EventPattern('delayed')
  @HandlerOptions({ delayMs: MINUTE })
  delayed(value: unknown) {
    this.calls.push(value);
  }

  @EventPattern('limited')
  @HandlerOptions({ rateLimit: { max: 1, perMs: MINUTE } })
  limited(value: unknown) {
    this.calls.push(value);
  }

  @EventPattern('deduped')
  @HandlerOptions({ dedupe: { key: ({ value }) => String(value), ttlMs: HOUR } })
  deduped(value: unknown) {
    this.calls.push(value);
  }

  @BatchProcessor('batched', { maxWaitMs: MINUTE })
  batched(values: unknown[]) {
    this.calls.push(values);
  }

  @EventPattern('sleeping')
  @HandlerOptions({ timeoutMs: HOUR, retry: { attempts: 1 } })
  async sleeping({ ms }: { ms: number }) {
    this.calls.push('began');
    await new Promise((resolve) => setTimeout(resolve, ms));
    this.calls.push('ended');
  }

  @MessagePattern('double')
  double({ n }: { n: number }) {
    return { n: 2 * n };
  }

  @MessagePattern('stream')
  stream() {
    return concat(of('first'), NEVER);
  }
}

@Module({ controllers: [Handlers] })
class AppModule {}

async function start(kit: InMemoryKafkaOptions, options: KafkaBatchServerOptions) {
  const kafka = new InMemoryKafka(kit);
  const module = await Test.createTestingModule({ imports: [AppModule] }).compile();
  module.useLogger(false);
  const strategy = kafka.server({ gracePeriod: 20, ...options });
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- Nest declares its options as a class
  const app = module.createNestMicroservice({ strategy });
  await app.listen();
  return { kafka, app, calls: app.get(Handlers).calls };
}

type Running = Awaited<ReturnType<typeof start>> & { timers: FakeTimers };

interface Case {
  kit?: InMemoryKafkaOptions;
  server?: KafkaBatchServerOptions;
  run(running: Running): Promise<void>;
}

/** Asserts that `count` grows by one after exactly `ms`. */
async function growsAfter(timers: FakeTimers, ms: number, count: () => number): Promise<void> {
  await timers.advance(0);
  const before = count();
  await timers.advance(ms - 1);
  assert.equal(count(), before, `It came before ${ms} ms`);
  await timers.advance(1);
  assert.equal(count(), before + 1, `It did not come after ${ms} ms`);
}

export const cases: Record<string, Case> = {
  'skips delays and lets batches go, with no advancing': {
    async run({ kafka, calls }) {
      for (const topic of ['outage', 'failing', 'delayed', 'batched']) {
        await kafka.publish(topic, topic);
        await kafka.idle(PATIENT);
      }
      assert.equal(calls.join(), 'outage,outage,failing,failing,failing,delayed,batched');
      assert.equal(kafka.deadLetters('failing')[0]?.attempts, 3);
      assert.equal(kafka.commits('batched')[0]?.offset, 1);
    },
  },

  'answers requests and ends a linger, with no advancing': {
    async run({ kafka }) {
      const client = kafka.client({ lingerMs: 5 });
      assert.deepEqual(await firstValueFrom(client.send('double', { n: 21 })), { n: 42 });
      assert.equal(await firstValueFrom(client.send('stream', {})), 'first');
    },
  },

  'retries in place and from a retry topic when the time comes': {
    kit: KEEP_DELAYS,
    async run({ kafka, calls, timers }) {
      await kafka.publish('failing', 'a');
      await growsAfter(timers, MINUTE, () => calls.length);
      await growsAfter(timers, HOUR, () => kafka.deadLetters('failing').length);
    },
  },

  'probes an open circuit when the time comes': {
    kit: KEEP_DELAYS,
    async run({ kafka, calls, timers }) {
      await kafka.publish('outage', 'a');
      await growsAfter(timers, HOUR, () => calls.length);
    },
  },

  'calls again after a RetryLaterError when the time comes': {
    kit: KEEP_DELAYS,
    async run({ kafka, calls, timers }) {
      await kafka.publish('later', 'a');
      await growsAfter(timers, MINUTE + 1, () => calls.length);
    },
  },

  'holds each record for delayMs': {
    kit: KEEP_DELAYS,
    async run({ kafka, calls, timers }) {
      for (const value of ['a', 'b']) {
        await kafka.publish('delayed', value);
        await growsAfter(timers, MINUTE, () => calls.length);
      }
    },
  },

  'keeps a rate limit': {
    kit: KEEP_DELAYS,
    async run({ kafka, calls, timers }) {
      await kafka.publish('limited', 'a', 'b');
      await growsAfter(timers, MINUTE + 1, () => calls.length);
    },
  },

  'lets a batch go after maxWaitMs': {
    async run({ kafka, calls, timers }) {
      await kafka.publish('batched', 'a', 'b');
      await growsAfter(timers, MINUTE, () => calls.length);
      assert.deepEqual(calls, [['a', 'b']]);
    },
  },

  'ends a call at its timeoutMs': {
    async run({ kafka, timers }) {
      await kafka.publish('sleeping', { ms: 2 * HOUR });
      await growsAfter(timers, HOUR, () => kafka.deadLetters('sleeping').length);
    },
  },

  'ends each request at its own reply.timeoutMs': {
    async run({ kafka, timers }) {
      const client = kafka.client({ reply: { timeoutMs: MINUTE } });
      await firstValueFrom(client.send('double', { n: 1 }));
      await timers.advance(1000);
      const codes: string[] = [];
      client
        .send('nobody', {})
        .subscribe({ error: ({ code }: { code: string }) => codes.push(code) });
      await growsAfter(timers, MINUTE, () => codes.length);
      assert.deepEqual(codes, ['REQUEST_TIMEOUT']);
    },
  },

  'ends no delay by the real time': {
    kit: KEEP_DELAYS,
    async run({ kafka, timers }) {
      const errors: unknown[] = [];
      const client = kafka.client({ reply: { timeoutMs: 2 } });
      client.send('nobody', {}).subscribe({ error: (error) => errors.push(error) });
      await new Promise((resolve) => realTimeout(resolve, 20));
      await growsAfter(timers, 2, () => errors.length);
    },
  },

  'leaves no timer that repeats': {
    kit: KEEP_DELAYS,
    async run({ kafka, timers }) {
      await kafka.publish('delayed', 'a');
      await timers.advance(0);
      await timers.runAll();
      await kafka.idle(PATIENT);
      assert.equal(timers.count(), 0);
    },
  },

  'names the fake timers when a handler waits for one': {
    async run({ kafka, calls, timers }) {
      await kafka.publish('sleeping', { ms: MINUTE });
      await assert.rejects(kafka.idle({ timeoutMs: 20 }), /Fake timers are on/);
      await growsAfter(timers, MINUTE, () => calls.length);
      await kafka.idle(PATIENT);
    },
  },

  'closes past a stuck call, with no advancing': {
    async run({ kafka, app, calls, timers }) {
      await kafka.publish('sleeping', { ms: MINUTE });
      await timers.advance(0);
      await app.close();
      assert.deepEqual([calls, kafka.commits('sleeping')[0]?.offset], [['began'], 0]);
    },
  },

  'closes past a stuck call when the grace period is advanced': {
    server: { gracePeriod: 10 * MINUTE },
    async run({ kafka, app, timers }) {
      await kafka.publish('sleeping', { ms: HOUR });
      await timers.advance(0);
      const closed: unknown[] = [];
      void app.close().then(() => closed.push(true));
      await growsAfter(timers, 10 * MINUTE, () => closed.length);
    },
  },

  'follows timers that are spied on': {
    kit: KEEP_DELAYS,
    async run({ kafka, calls, timers }) {
      timers.spyOn(globalThis, 'setTimeout');
      timers.spyOn(globalThis, 'clearTimeout');
      await kafka.publish('delayed', 'a');
      await growsAfter(timers, MINUTE, () => calls.length);
    },
  },

  'works with a spy on nextTick': {
    async run({ kafka, calls, timers }) {
      timers.spyOn(process, 'nextTick');
      await kafka.publish('delayed', 'a');
      await kafka.idle(PATIENT);
      assert.deepEqual(calls, ['a']);
    },
  },

  'takes a wait along to new fake timers, and goes on with real ones': {
    kit: KEEP_DELAYS,
    async run({ kafka, calls, timers }) {
      await kafka.publish('batched', 'a');
      await timers.advance(0);
      timers.remove();
      timers.install();
      await kafka.publish('batched', 'b');
      await growsAfter(timers, MINUTE, () => calls.length);
      await kafka.publish('batched', 'c');
      timers.remove();
      await kafka.idle(PATIENT);
      assert.deepEqual(calls, [['a', 'b'], ['c']]);
    },
  },
};

/** These need fake timers that tell how far they were advanced, as Jest's legacy ones do not. */
export const modernCases: Record<string, Case> = {
  'passes through every retry in one advance': {
    kit: KEEP_DELAYS,
    async run({ kafka, timers }) {
      await kafka.publish('failing', 'a');
      await timers.advance(MINUTE + HOUR);
      assert.equal(kafka.deadLetters('failing')[0]?.attempts, 3);
    },
  },

  'keeps a wait when all timers are cleared': {
    kit: KEEP_DELAYS,
    async run({ kafka, calls, timers }) {
      await kafka.publish('batched', 'a');
      await timers.advance(0);
      timers.clear();
      await kafka.publish('batched', 'b');
      await growsAfter(timers, MINUTE, () => calls.length);
      assert.deepEqual(calls, [['a', 'b']]);
    },
  },

  'forgets a dedupe key after its ttlMs': {
    async run({ kafka, calls, timers }) {
      for (const ms of [0, HOUR - 1, 2]) {
        await timers.advance(ms);
        await kafka.publish('deduped', 'a');
        await kafka.idle(PATIENT);
        calls.push(ms);
      }
      assert.deepEqual(calls, ['a', 0, HOUR - 1, 'a', 2]);
    },
  },
};

export async function runCase(
  { kit = {}, server = {}, ...one }: Case,
  timers: FakeTimers,
  installLate = false,
): Promise<void> {
  if (!installLate) timers.install();
  try {
    const running = await start(kit, server);
    try {
      if (installLate) timers.install();
      await one.run({ ...running, timers });
    } finally {
      await running.app.close();
      await running.kafka.close();
    }
  } finally {
    timers.remove();
  }
}
