import { describe, expect, it } from 'vitest';
import { check, figuresOf } from './check.js';
import { ATTEMPTS, LIMITS, POISON, SampleHistory } from './sample-history.js';
import { Timeline } from './timeline.js';
import type { ViolationKind } from './violation.js';

// A1, A2 and A3 share a key.
const [A1, A2, A3, B, C] = [4, 52, 100, 5, 6];
const range = (from: number, count: number) => Array.from({ length: count }, (_, n) => from + n);

type Story = (h: SampleHistory) => void;

function verdictOf(story: Story) {
  const history = new SampleHistory();
  story(history);
  const timeline = new Timeline(history);
  return { violations: check(timeline), figures: figuresOf(timeline) };
}

/** Consumer `a` is frozen for `ms` in a call of A1, and `b` handles A1 and A2 meanwhile. */
function freeze(h: SampleHistory, ms: number): void {
  h.crash();
  h.publish('single', A1, A2);
  const end = h.start('a', 'single', [A1]);
  h.handle('b', 'single', A1, A2);
  h.note('a', { type: 'thawed', ms });
  end();
}

function request(h: SampleHistory, id: number): void {
  h.send('request', id);
  h.store('request', id);
  h.handle('a', 'request', id);
}

function answer(h: SampleHistory, worker: string, id: number): void {
  h.note(worker, { type: 'replied', id });
  h.note('client', { type: 'reply', first: id, answer: id });
}

/** A1's reply hangs and A2's is written. Then the consumer stops, and another takes over. */
function stopWithUnwrittenReply(h: SampleHistory, ...committedAhead: number[]): void {
  h.clean = false;
  request(h, A1);
  request(h, A2);
  answer(h, 'a', A2);
  h.commit('a', 'request', 0, committedAhead)();
  h.revoke('a', 'clean');
  h.handle('b', 'request', A1);
  answer(h, 'b', A1);
}

function redrive(h: SampleHistory, id: number): void {
  h.store('single', id);
  Object.assign(h.logs.single.at(-1)!, { redriven: true, poisoned: false });
  h.note('operator', { type: 'redriven', route: 'single', sent: 1 });
  h.handle('a', 'single', id);
}

function skipAsDuplicate(h: SampleHistory, id: number): void {
  for (const record of h.logs.deduped) record.dedupeKey = 'same';
  h.note('a', { type: 'skipped', reason: 'duplicate', ...h.positionOf('deduped', id) });
}

/** Three records fail from their first call on, and are dead-lettered `apartMs` apart. */
function loseInOutage(h: SampleHistory, apartMs: number): void {
  h.publish('slowed', A1, B, C);
  for (const record of h.logs.slowed) record.poisoned = undefined;
  for (const id of [A1, B, C]) {
    h.wait(apartMs);
    h.exhaust('a', 'slowed', id);
    h.forward('a', 'slowed', id, 'dlq');
  }
}

/** A1 asks to be retried in 5 s, and `waitMs` pass. */
function retryLater(h: SampleHistory, waitMs: number): void {
  h.publish('single', A1);
  h.fail('a', 'single', A1, { later: [A1], afterMs: 5000 });
  h.wait(waitMs);
}

function requestLater(h: SampleHistory, code: string | undefined): void {
  h.send('request', POISON);
  h.store('request', POISON);
  h.fail('a', 'request', POISON, { later: [POISON], afterMs: 10 });
  h.note('client', { type: 'reply', first: POISON, answer: undefined, error: true, code });
}

function callStuck(h: SampleHistory, route: string, id: number): void {
  h.note('a', { type: 'health', status: 'degraded', stuck: [h.positionOf(route, id)] });
}

/** A1 is in backoff, while the buffer is `bytes` over its limit. */
function overfill(h: SampleHistory, bytes: number): void {
  h.publish('single', A1);
  h.fail('a', 'single', A1, {});
  h.note('a', { type: 'peak', limit: 'maxBufferedBytes', value: LIMITS.maxBufferedBytes + bytes });
  h.handle('a', 'single', A1);
}

/** Health is up after this many outage errors of one record. */
function waitOutOutage(h: SampleHistory, errors: number): void {
  h.publish('patient', A1);
  for (let count = 0; count < errors; count++) h.fail('a', 'patient', A1, { outage: [A1] });
  h.note('a', { type: 'health', status: 'up' });
  h.handle('a', 'patient', A1);
}

const ALLOWED: Record<string, Story> = {
  'health that is up after two outage errors': (h) => waitOutOutage(h, 2),
  'outage errors under a breaker, and then all attempts': (h) => {
    h.publish('patient', POISON);
    h.fail('a', 'patient', POISON, { outage: [POISON] });
    h.exhaust('a', 'patient', POISON);
    h.forward('a', 'patient', POISON, 'dlq');
  },
  'dead letters of an outage that come one at a time': (h) => loseInOutage(h, 100),
  'health that is up during the time of a RetryLaterError': (h) => {
    retryLater(h, 5000);
    h.note('a', { type: 'health', status: 'up' });
    h.handle('a', 'single', A1);
  },
  'a new assignment that does not know the time of a RetryLaterError': (h) => {
    retryLater(h, 10);
    h.revoke('a', 'clean');
    h.handle('a', 'single', A1);
  },
  'a RetryLaterError as a reply': (h) => requestLater(h, 'RETRY_LATER'),
  'calls at the rate limit, in two processes': (h) => {
    h.publish('limited', A1, A2, B, C);
    h.handle('a', 'limited', A1, B);
    h.handle('b', 'limited', C);
    h.wait(1000);
    h.handle('a', 'limited', A2);
  },
  'a record that runs after its delay': (h) => {
    h.publish('postponed', A1);
    h.wait(5000);
    h.handle('a', 'postponed', A1);
  },
  'a backoff that passes maxBufferedBytes': (h) => overfill(h, 2560),
  'a duplicate that waits with a record that fail has named': (h) => {
    h.publish('deduped-batch', POISON, A1, A2);
    for (const record of h.logs['deduped-batch'].slice(0, 2)) record.dedupeKey = 'same';
    h.start('a', 'deduped-batch', [POISON, A2])(POISON).final = [POISON];
    h.forward('a', 'deduped-batch', POISON, 'dlq');
    h.handle('a', 'deduped-batch', A1);
  },
  'a clean stop that repeats the successor of a request whose reply is unwritten': (h) => {
    stopWithUnwrittenReply(h);
    h.handle('b', 'request', A2);
  },
  'a commit on the word of a call that then fails, and its retry': (h) => {
    h.publish('manual', A1);
    const end = h.start('a', 'manual', [A1]);
    h.note('a', { type: 'ack', call: h.call });
    h.commit('a', 'manual', 1)();
    end(A1);
    h.handle('a', 'manual', A1);
  },
  'a replay in a clean run, of a record whose acknowledgement came during a stop': (h) => {
    h.publish('manual', A1);
    h.handle('a', 'manual', A1);
    h.note('a', { type: 'ack', call: h.call, late: true });
    h.revoke('a', 'clean');
    h.handle('b', 'manual', A1);
  },
  'sendOffsets for the records of a running call': (h) => {
    h.publish('manual', A1);
    const end = h.start('a', 'manual', [A1]);
    h.note('a', { type: 'sendOffsets', log: 'manual', partition: 0, offset: 1 });
    h.commit('a', 'manual', 1);
    end();
  },
  'a retry beside a call that has passed its deadline': (h) => {
    h.publish('timed', A1);
    const end = h.start('a', 'timed', [A1]);
    h.wait(100);
    h.note('a', { type: 'aborted', call: h.call });
    h.start('a', 'timed', [A1], 2)();
    end();
  },
  'a seek back, its commit and its replay': (h) => {
    h.publish('single', A1, A2);
    h.handle('a', 'single', A1, A2);
    h.commit('a', 'single', 2)();
    h.seek('a', 'single', 0);
    h.commit('a', 'single', 0)();
    h.handle('a', 'single', A1, A2);
  },
  'a seek from outside that skips a record': (h) => {
    h.publish('single', A1, A2);
    h.seek('a', 'single', 1);
    h.handle('a', 'single', A2);
    h.commit('a', 'single', 2);
  },
  'a witness that overtakes a record with no attempt left': (h) => {
    h.publish('guarded', POISON, B);
    h.exhaust('a', 'guarded', POISON);
    h.handle('a', 'guarded', B);
    h.start('a', 'guarded', [POISON], ATTEMPTS + 1)(POISON);
    h.forward('a', 'guarded', POISON, 'dlq');
  },
  'a duplicate that is skipped': (h) => {
    h.publish('deduped', B, C);
    h.handle('a', 'deduped', B);
    skipAsDuplicate(h, C);
    h.commit('a', 'deduped', 2);
  },
  'a dead letter that is redriven': (h) => {
    h.publish('single', POISON);
    h.exhaust('a', 'single', POISON);
    h.forward('a', 'single', POISON, 'dlq');
    redrive(h, POISON);
  },
  'health that is up while a paused record waits': (h) => {
    h.publish('single', A1);
    h.start('a', 'single', [A1])(A1);
    h.note('a', { type: 'paused', route: 'single' });
    h.wait(5000);
    h.note('a', { type: 'health', status: 'up' });
    h.note('a', { type: 'resumed', route: 'single' });
    h.handle('a', 'single', A1);
  },
  'different keys at once, and a commit with ranges': (h) => {
    h.publish('single', A1, B, C);
    const end = h.start('a', 'single', [A1]);
    h.handle('a', 'single', B, C);
    h.commit('a', 'single', 0, [1, 3])();
    end();
    h.commit('a', 'single', 3)();
  },
  'a failed record overtaken within its own batch': (h) => {
    h.publish('batch', A1, A2, A3);
    h.start('a', 'batch', [A1, A2])(A1);
    h.start('a', 'batch', [A1], 2)();
    h.handle('a', 'batch', A3);
  },
  'a batch that is split to find its poison': (h) => {
    h.publish('batch', POISON, B);
    h.exhaust('a', 'batch', POISON, B);
    h.start('a', 'batch', [POISON], ATTEMPTS + 1)(POISON);
    h.forward('a', 'batch', POISON, 'dlq');
    h.start('a', 'batch', [B], ATTEMPTS + 1)();
    h.commit('a', 'batch', 2);
  },
  'a record overtaken on its way through the retry topic': (h) => {
    h.publish('delayed', A1, A2);
    h.exhaust('a', 'delayed', A1);
    const end = h.start('a', 'delayed', [A2]);
    h.forward('a', 'delayed', A1, 'retry');
    h.start('a', 'delayed', [A1], ATTEMPTS + 1)();
    end();
    h.commit('a', 'delayed.retry', 1);
  },
  'a replay of uncommitted work after a kill': (h) => {
    h.publish('single', A1, A2, A3);
    h.handle('a', 'single', A1, A2);
    h.commit('a', 'single', 2);
    h.start('a', 'single', [A3]);
    h.crash('a');
    h.handle('b', 'single', A1, A2, A3);
  },
  'a replay of a record whose dead letter was acknowledged after its assignment was lost': (h) => {
    h.crash();
    h.publish('single', POISON);
    h.exhaust('a', 'single', POISON);
    h.revoke('a', 'lost');
    h.forward('a', 'single', POISON, 'dlq');
    h.revoke('a', 'clean');
    h.exhaust('a', 'single', POISON);
    h.forward('a', 'single', POISON, 'dlq');
  },
  'an overlap with a call that was frozen past its session': (h) => {
    freeze(h, 3000);
    h.revoke('a', 'lost');
  },
  'calls without an outcome, of a client that was killed': (h) => {
    h.send('single', A1);
    h.send('request', B);
    h.crash('client', 'SIGKILL client');
  },
  'a request that its own close cuts off': (h) => {
    h.send('request', B);
    h.note('client', { type: 'closing' });
    h.note('client', { type: 'failed', first: B, code: 'CLOSED' });
  },
  'a transactional handler that is called twice, with one output': (h) => {
    h.publish('tx-single', A1);
    h.handle('a', 'tx-single', A1, A1);
    h.store('tx-single.out', A1);
  },
};

const PLANTED: Record<ViolationKind, Record<string, Story>> = {
  'stale replay': {
    'a request comes again, and the later one of its key does not': (h) =>
      stopWithUnwrittenReply(h, 1, 2),
    'at concurrency 1, the later record of another key does not come again': (h) => {
      h.publish('serial', A1, B);
      h.handle('a', 'serial', A1, B);
      h.crash('a');
      h.handle('b', 'serial', A1);
    },
  },
  'commit went back': {
    'a lower offset follows a higher one': (h) => {
      h.publish('single', A1);
      h.handle('a', 'single', A1);
      h.commit('a', 'single', 1)();
      h.commit('a', 'single', 0)();
    },
  },
  'early abort': {
    'a call is aborted before its deadline': (h) => {
      h.publish('timed', A1);
      h.start('a', 'timed', [A1]);
      h.note('a', { type: 'aborted', call: h.call });
      h.handle('a', 'timed', A1);
    },
  },
  'false stall': {
    'a record waits for the time of its RetryLaterError': (h) => {
      retryLater(h, 3000);
      callStuck(h, 'single', A1);
      h.wait(2000);
      h.handle('a', 'single', A1);
    },
    'a record waits for its delay': (h) => {
      h.publish('postponed', A1);
      h.wait(3000);
      callStuck(h, 'postponed', A1);
      h.wait(2000);
      h.handle('a', 'postponed', A1);
    },
  },
  'called too soon': {
    'a record comes before the time of its RetryLaterError': (h) => {
      retryLater(h, 4990);
      h.handle('a', 'single', A1);
    },
    'a request is retried for a RetryLaterError': (h) => {
      requestLater(h, 'RETRY_LATER');
      h.wait(20);
      h.handle('a', 'request', POISON);
    },
    'a retry passes the rate limit': (h) => {
      h.publish('limited', A1, B);
      h.fail('a', 'limited', A1, {});
      h.handle('a', 'limited', B);
      h.wait(990);
      h.handle('a', 'limited', A1);
    },
    'a record runs before its delay is over': (h) => {
      h.publish('postponed', A1);
      h.wait(4990);
      h.handle('a', 'postponed', A1);
    },
    'a call starts during a pause': (h) => {
      h.publish('single', A1);
      h.note('a', { type: 'paused', route: 'single' });
      h.wait(10);
      h.handle('a', 'single', A1);
    },
    'a copy runs before it is due': (h) => {
      h.publish('later', A1);
      h.exhaust('a', 'later', A1);
      h.forward('a', 'later', A1, 'retry');
      h.start('a', 'later', [A1], ATTEMPTS + 1)();
    },
  },
  'hidden stall': {
    'a call is older than stuckMs': (h) => {
      h.publish('single', A1);
      const end = h.start('a', 'single', [A1]);
      h.wait(2100);
      h.note('a', { type: 'health', status: 'up' });
      end();
    },
    'a write hangs': (h) => void h.note('a', { type: 'health', status: 'up', unwrittenMs: 2100 }),
  },
  'hidden outage': {
    'a record waits out an outage': (h) => waitOutOutage(h, 3),
  },
  'attempt spent': {
    'the attempt rises after an outage error': (h) => {
      h.publish('patient', A1);
      h.fail('a', 'patient', A1, { outage: [A1] });
      h.start('a', 'patient', [A1], 2)();
    },
  },
  'slow recovery': {
    'a partition stands still long after a crash': (h) => {
      h.publish('single', A1);
      h.crash('a');
      h.wait(31_000);
      h.handle('b', 'single', A1);
    },
  },
  lost: {
    'a seek back is ignored': (h) => {
      h.publish('single', A1);
      h.handle('a', 'single', A1);
      h.seek('a', 'single', 0);
    },
    'a record is skipped as the duplicate of nothing': (h) => {
      h.publish('deduped', B);
      skipAsDuplicate(h, B);
    },
    'a redrive stores less than it says': (h) =>
      void h.note('operator', { type: 'redriven', route: 'single', sent: 1 }),
    'an acknowledged record is not in the log': (h) => {
      h.publish('single', A1);
      h.logs.single = [];
    },
    'a stored record is never handled': (h) => h.publish('single', A1),
    'a dead letter is reported, and not stored': (h) => {
      h.publish('single', POISON);
      h.exhaust('a', 'single', POISON);
      h.forward('a', 'single', POISON, 'dlq');
      h.logs['single.dlq'] = [];
    },
    'a transaction has no output': (h) => {
      h.publish('tx-batch', A1);
      h.handle('a', 'tx-batch', A1);
    },
    'a request gets no reply': (h) => request(h, B),
    'a request times out': (h) => {
      request(h, B);
      h.note('client', { type: 'failed', first: B, code: 'REQUEST_TIMEOUT' });
    },
  },
  'stored twice': {
    'a write is repeated': (h) => {
      h.publish('single', A1);
      h.handle('a', 'single', A1);
      h.store('single', A1);
      h.handle('a', 'single', A1);
    },
    'a record is redriven with no dead letter': (h) => {
      h.publish('single', A1);
      h.handle('a', 'single', A1);
      redrive(h, A1);
    },
  },
  'never sent': {
    'a refused record is stored': (h) => {
      h.send('single', A1);
      h.note('client', { type: 'failed', first: A1, code: 'QUEUE_FULL' });
      h.store('single', A1);
      h.handle('a', 'single', A1);
    },
    'an output has no input': (h) => h.store('tx-single.out', A1),
    'a record has another key': (h) => {
      h.publish('single', A1);
      h.logs.single![0].key = 'other';
      h.handle('a', 'single', A1);
    },
  },
  'out of order': {
    'a record overtakes one that waits out an outage': (h) => {
      h.publish('patient', B, C);
      h.fail('a', 'patient', B, { outage: [B] }, ATTEMPTS);
      h.handle('a', 'patient', C);
      h.start('a', 'patient', [B], ATTEMPTS)();
    },
    'a partition at concurrency 1 runs out of order across keys': (h) => {
      h.publish('serial', B, C);
      h.handle('a', 'serial', C, B);
    },
    'the output of transactions is in reverse across keys': (h) => {
      h.publish('tx-single', B, C);
      h.store('tx-single.out', C, B);
    },
    'the log has a key in reverse': (h) => {
      h.publish('tx-single', A2, A1);
      h.store('tx-single.out', A1, A2);
    },
    'a key is spread over partitions': (h) => {
      h.publish('single', A1, A2);
      h.handle('a', 'single', A1, A2);
      h.logs.single[1].partition = 1;
      Object.assign(h.events.at(-2)!, { partition: 1 });
    },
    'another consumer takes the later record first': (h) => {
      h.publish('single', A1, A2);
      h.handle('a', 'single', A2);
      h.handle('b', 'single', A1);
    },
    'a record overtakes one that is being retried': (h) => {
      h.publish('delayed', A1, A2);
      h.start('a', 'delayed', [A1])(A1);
      h.handle('a', 'delayed', A2, A1);
    },
    'a record is tried in place after it was passed on its way to the retry topic': (h) => {
      h.publish('delayed', A1, A2);
      h.exhaust('a', 'delayed', A1);
      h.handle('a', 'delayed', A2, A1);
    },
    'a later batch overtakes a failed record': (h) => {
      h.publish('batch', A1, A2, A3);
      h.start('a', 'batch', [A1, A2])(A1);
      h.handle('a', 'batch', A3, A1);
    },
    'a batch is in reverse': (h) => {
      h.publish('batch', A1, A2);
      h.start('a', 'batch', [A2, A1])();
    },
    'a replay is in reverse': (h) => {
      h.publish('single', A1, A2);
      h.handle('a', 'single', A1, A2);
      h.crash('a');
      h.handle('b', 'single', A2, A1);
      h.crash('b');
      h.handle('c', 'single', A2);
    },
    'the output of transactions is in reverse': (h) => {
      h.publish('tx-single', A1, A2);
      h.store('tx-single.out', A2, A1);
    },
  },
  overlap: {
    'a partition is handed over while its call still runs': (h) => {
      h.crash();
      h.publish('single', A1);
      const end = h.start('a', 'single', [A1]);
      h.revoke('a', 'clean');
      h.handle('b', 'single', A1);
      end();
    },
    'two consumers have one key': (h) => {
      h.crash();
      h.publish('single', A1);
      const end = h.start('a', 'single', [A1]);
      h.handle('b', 'single', A1);
      end();
    },
    'the freeze is shorter than the session': (h) => {
      freeze(h, 1000);
      h.revoke('a', 'lost');
    },
    'the frozen consumer keeps its partitions': (h) => {
      freeze(h, 3000);
      h.revoke('a', 'clean');
    },
    'a consumer starts a call after waking from a freeze': (h) => {
      freeze(h, 3000);
      h.publish('single', A3);
      const end = h.start('b', 'single', [A3]);
      h.handle('a', 'single', A2);
      h.revoke('a', 'lost');
      end();
      h.handle('c', 'single', A3);
    },
  },
  'early commit': {
    'a request is committed before its reply exists': (h) => {
      request(h, B);
      h.commit('a', 'request', 1);
      answer(h, 'a', B);
    },
    'the offset passes a record that is not acknowledged': (h) => {
      h.publish('manual', A1);
      h.handle('a', 'manual', A1);
      h.commit('a', 'manual', 1);
    },
    'commitOffsets passes another call that is running': (h) => {
      h.publish('manual', A1, B);
      const ends = [A1, B].map((id) => h.start('a', 'manual', [id]));
      h.note('a', { type: 'commitOffsets', call: h.call, log: 'manual', partition: 0, offset: 2 });
      h.commit('a', 'manual', 2);
      for (const end of ends) end();
    },
    'sendOffsets passes another call that is running': (h) => {
      h.publish('manual', A1, B);
      const ends = [A1, B].map((id) => h.start('a', 'manual', [id]));
      h.note('a', { type: 'sendOffsets', log: 'manual', partition: 0, offset: 2 });
      h.commit('a', 'manual', 2);
      for (const end of ends) end();
    },
    'the offset passes the target of a pending seek': (h) => {
      h.publish('single', A1);
      h.handle('a', 'single', A1);
      h.seek('a', 'single', 0);
      h.commit('a', 'single', 1);
      h.handle('a', 'single', A1);
    },
    'the seek of a call passes an earlier record that is still owed': (h) => {
      h.publish('single', A1, B);
      h.start('a', 'single', [A1])(A1);
      const end = h.start('a', 'single', [B]);
      h.seek('a', 'single', 2, h.call);
      end();
      h.commit('a', 'single', 2);
      h.handle('a', 'single', A1);
    },
    'the offset passes a running call': (h) => {
      h.publish('single', A1, B);
      const end = h.start('a', 'single', [A1]);
      h.handle('a', 'single', B);
      h.commit('a', 'single', 2);
      end();
    },
    'a range in the metadata covers a running call': (h) => {
      h.publish('single', A1, B, C);
      const ends = [A1, C].map((id) => h.start('a', 'single', [id]));
      h.handle('a', 'single', B);
      h.commit('a', 'single', 0, [1, 3]);
      for (const end of ends) end();
    },
    'the offset passes a dead letter that is not acknowledged': (h) => {
      h.publish('single', POISON);
      h.exhaust('a', 'single', POISON);
      h.commit('a', 'single', 1);
      h.forward('a', 'single', POISON, 'dlq');
    },
    'the offset of a retry topic passes a copy that has not run': (h) => {
      h.publish('delayed', A1);
      h.exhaust('a', 'delayed', A1);
      h.forward('a', 'delayed', A1, 'retry');
      h.commit('a', 'delayed.retry', 1);
      h.start('a', 'delayed', [A1], ATTEMPTS + 1)();
    },
    'the offset is beyond the log': (h) => void h.commit('a', 'single', 1),
  },
  'needless repeat': {
    'a range that was committed is replayed after a kill': (h) => {
      h.publish('single', A1, B);
      h.handle('a', 'single', B);
      h.commit('a', 'single', 0, [1, 2])();
      h.crash('a');
      h.handle('b', 'single', A1, B);
    },
    'an acknowledged record is replayed with the late one after it': (h) => {
      h.publish('manual', A1, A2);
      h.handle('a', 'manual', A1);
      h.note('a', { type: 'ack', call: h.call });
      h.handle('a', 'manual', A2);
      h.note('a', { type: 'ack', call: h.call, late: true });
      h.revoke('a', 'clean');
      h.handle('b', 'manual', A1, A2);
    },
    'a record is replayed after a clean handover': (h) => {
      h.crash();
      h.publish('single', A1);
      h.handle('a', 'single', A1);
      h.revoke('a', 'clean');
      h.handle('b', 'single', A1);
    },
    'a dead-lettered record is replayed after a clean handover': (h) => {
      h.crash();
      h.publish('single', POISON);
      h.exhaust('a', 'single', POISON);
      h.forward('a', 'single', POISON, 'dlq');
      h.revoke('a', 'clean');
      h.start('b', 'single', [POISON])(POISON);
    },
    'a dead letter is doubled in a run without crashes': (h) => {
      h.publish('single', POISON);
      h.exhaust('a', 'single', POISON);
      h.store('single.dlq', POISON, POISON);
    },
  },
  'wrongly dead-lettered': {
    'an outage error under a breaker spends an attempt': (h) => {
      h.publish('patient', POISON);
      h.fail('a', 'patient', POISON, { outage: [POISON] });
      for (const attempt of [1, 3]) h.fail('a', 'patient', POISON, {}, attempt);
      h.forward('a', 'patient', POISON, 'dlq');
    },
    'a RetryLaterError spends an attempt': (h) => {
      h.publish('single', POISON);
      h.fail('a', 'single', POISON, { later: [POISON], afterMs: 0 });
      for (const attempt of [1, 3]) h.fail('a', 'single', POISON, {}, attempt);
      h.forward('a', 'single', POISON, 'dlq');
    },
    'a record with no attempt left is given up on an outage error': (h) => {
      h.publish('patient', POISON);
      h.exhaust('a', 'patient', POISON);
      h.fail('a', 'patient', POISON, { outage: [POISON] }, ATTEMPTS + 1);
      h.forward('a', 'patient', POISON, 'dlq');
    },
    'a call that fails during a shutdown is given up': (h) => {
      h.publish('single', POISON);
      h.fail('a', 'single', POISON, { final: [POISON], inShutdown: true });
      h.forward('a', 'single', POISON, 'dlq');
    },
    'records spend their attempts together while every call fails': (h) => loseInOutage(h, 10),
    'a good record is given up': (h) => {
      h.publish('single', A1);
      h.exhaust('a', 'single', A1);
      h.forward('a', 'single', A1, 'dlq');
    },
    'a dead letter has had no attempt': (h) => {
      h.publish('single', POISON);
      h.store('single.dlq', POISON);
    },
    'a record goes to its retry topic with attempts left': (h) => {
      h.publish('delayed', A1);
      h.start('a', 'delayed', [A1])(A1);
      h.forward('a', 'delayed', A1, 'retry');
      h.start('a', 'delayed', [A1], ATTEMPTS + 1)();
    },
  },
  'not exactly once': {
    'an output is doubled': (h) => {
      h.crash();
      h.publish('tx-single', A1);
      h.store('tx-single.out', A1, A1);
    },
    'a dead letter is doubled': (h) => {
      h.crash();
      h.publish('tx-batch', POISON);
      h.exhaust('a', 'tx-batch', POISON);
      h.store('tx-batch.dlq', POISON, POISON);
    },
    'the output of a failed call is visible': (h) => {
      h.publish('tx-batch', POISON);
      h.exhaust('a', 'tx-batch', POISON);
      h.store('tx-batch.dlq', POISON);
      h.store('tx-batch.out', POISON);
    },
  },
  'over a limit': {
    'a record that waits holds a slot': (h) => {
      retryLater(h, 5000);
      h.note('a', { type: 'health', status: 'up', inFlight: 1 });
      h.handle('a', 'single', A1);
    },
    'one backoff does not explain the excess': (h) => overfill(h, 2561),
    'a request starts behind too many unwritten replies': (h) => {
      request(h, B);
      Object.assign(h.events.at(-1)!, { replyBytes: LIMITS.maxQueuedBytes });
      h.wait(10);
      request(h, C);
      for (const id of [B, C]) answer(h, 'a', id);
    },
    concurrency: (h) => {
      h.publish('single', ...range(4, 5));
      for (const end of range(4, 5).map((id) => h.start('a', 'single', [id]))) end();
    },
    maxConcurrency: (h) => {
      const work = { single: range(4, 4), delayed: range(8, 4), batch: range(12, 3) };
      const ends = (['single', 'delayed', 'batch'] as const).flatMap((route) => {
        h.publish(route, ...work[route]);
        return work[route].map((id) => h.start('a', route, [id]));
      });
      for (const end of ends) end();
    },
    maxSize: (h) => {
      h.publish('batch', ...range(4, 101));
      h.start('a', 'batch', range(4, 101))();
    },
    maxBufferedBytes: (h) => {
      h.note('a', { type: 'peak', limit: 'maxBufferedBytes', value: LIMITS.maxBufferedBytes + 1 });
    },
    maxQueuedBytes: (h) => {
      const ids = [B, C];
      for (const id of ids) h.send('batch', id, LIMITS.maxQueuedBytes / 2 + 1);
      for (const id of ids) h.note('client', { type: 'acked', first: id });
      h.store('batch', ...ids);
      h.handle('a', 'batch', ...ids);
    },
    maxPending: (h) => {
      const ids = range(4, LIMITS.maxPending + 1);
      for (const id of ids) request(h, id);
      for (const id of ids) h.note('client', { type: 'reply', first: id, answer: id });
    },
  },
  'wrong reply': {
    'a caller is not told to retry later': (h) => requestLater(h, undefined),
    'a caller gets an error from a handler that did not fail': (h) => {
      request(h, B);
      h.note('client', { type: 'reply', first: B, answer: undefined, error: true });
    },
    'a caller gets the reply to another request': (h) => {
      request(h, B);
      h.note('client', { type: 'reply', first: B, answer: C });
    },
    'a caller gets two replies': (h) => {
      request(h, B);
      h.note('client', { type: 'reply', first: B, answer: B });
      h.note('client', { type: 'reply', first: B, answer: B });
    },
  },
  'failed call': {
    'a small emit finds the queue full': (h) =>
      void h.note('a', { type: 'emitRefused', call: 1, bytes: 100 }),
    'a close does not flush': (h) => {
      h.send('single', A1);
      h.note('client', { type: 'closing' });
      h.note('client', { type: 'failed', first: A1, code: 'CLOSED' });
    },
  },
  'broken worker': {
    'a consumer gives up': (h) => void h.note('a', { type: 'broken', text: 'stopped for good' }),
    'a process ends without closing': (h) => void h.note('a', { type: 'exit', status: 0 }),
    'a process dies unasked': (h) => void h.note('a', { type: 'exit', status: 'SIGKILL' }),
  },
};

describe('the checker', () => {
  it.each(Object.entries(ALLOWED))('accepts %s', (_name, story) => {
    expect(verdictOf(story).violations).toEqual([]);
  });

  describe.each(Object.entries(PLANTED))('reports "%s", and nothing else', (kind, stories) => {
    it.each(Object.entries(stories))('%s', (_name, story) => {
      const kinds = verdictOf(story).violations.map(([found]) => found);
      expect([...new Set(kinds)]).toEqual([kind]);
    });
  });

  it('counts duplicates', () => {
    const { figures } = verdictOf(ALLOWED['a replay of uncommitted work after a kill']);
    expect(figures).toMatchObject({ acknowledged: 5, handled: 5, duplicates: 2, faults: 1 });
  });
});
