import { describe, expect, it } from 'vitest';
import { SampleHistory } from '../checker/sample-history.js';
import { checkRun } from './check.js';
import type { FaultKind } from './fault-kinds.js';

function kindsOf(planned: FaultKind, story: (h: SampleHistory) => void) {
  const history = new SampleHistory();
  story(history);
  return checkRun(history, [planned]).violations.map(([kind]) => kind);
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
