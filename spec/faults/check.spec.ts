import { describe, expect, it } from 'vitest';
import { SampleHistory } from '../checker/sample-history.js';
import { Timeline } from '../checker/timeline.js';
import { checkFaults, checkReplyLogs } from './check.js';
import type { FaultKind } from './fault-kinds.js';

function kindsOf(planned: FaultKind, story: (h: SampleHistory) => void) {
  const history = new SampleHistory();
  story(history);
  return [...checkFaults(new Timeline(history), [planned])].map(([kind]) => kind);
}

const cut = (h: SampleHistory) => h.fault('cut client Fetch', 'client', { type: 'cut' });

const IDLE: Record<string, [FaultKind, (h: SampleHistory) => void]> = {
  'a planned fault is not made': ['kill leader', (h) => h.load()],
  'a freeze does not cost the session': [
    'SIGSTOP consumer past its session',
    (h) => {
      h.load();
      h.fault('SIGSTOP consumer past its session', 'a', { type: 'thawed', ms: 500 });
      h.load();
    },
  ],
  'a fault comes before the load': [
    'cut client Fetch',
    (h) => {
      cut(h);
      h.load();
    },
  ],
  'a fault comes after the load': [
    'cut client Fetch',
    (h) => {
      h.load();
      cut(h);
    },
  ],
};

describe('the check of the faults', () => {
  it('accepts a fault that fires under load', () => {
    expect(kindsOf('SIGKILL consumer', (h) => h.crash())).toEqual([]);
  });

  it.each(Object.entries(IDLE))('reports that %s', (_name, [planned, story]) => {
    expect(kindsOf(planned, story)).toEqual(['idle fault']);
  });
});

describe('the check of the reply topics', () => {
  it('reports a request whose reply is not stored', () => {
    const history = new SampleHistory();
    history.publish('request', 1, 2);
    history.store('request.reply', 1);
    expect([...checkReplyLogs(new Timeline(history))]).toEqual([
      ['lost', '2 was committed, and is not in request.reply'],
    ]);
  });
});
