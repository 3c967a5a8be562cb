import { describe, expect, it } from 'vitest';
import { SampleHistory } from '../checker/sample-history.js';
import { Timeline } from '../checker/timeline.js';
import { checkFeatures } from './features.js';
import type { RouteName } from './workload.js';

/** The features that the route lacks. `like` names the sample route that stands in for it. */
function missingOn(route: RouteName, like: string, story: (h: SampleHistory) => void): string[] {
  const h = new SampleHistory();
  const routes = { [route]: h.routes[like] };
  h.routes[route] ??= h.routes[like];
  h.publish(route, 1, 2);
  story(h);
  const findings = [...checkFeatures(new Timeline({ ...h, routes }))];
  return findings.map(([, detail]) => detail.replace(`${route} had no `, ''));
}

describe('the check of the features', () => {
  it('reports a route that was never called, and never redriven', () => {
    expect(missingOn('serial', 'serial', () => undefined)).toEqual([
      'calls',
      'dead letters',
      'calls of redriven records',
    ]);
  });

  it('reports a deadline that never passed', () => {
    expect(missingOn('timed', 'timed', (h) => h.handle('a', 'timed', 1, 2))).toContain('timeouts');
  });

  it('reports acknowledgements that all came at once, in order, and with no replay', () => {
    const story = (h: SampleHistory) => {
      for (const id of [1, 2]) {
        const end = h.start('a', 'manual-serial', [id]);
        h.note('a', { type: 'ack', call: h.call });
        end();
      }
    };
    expect(missingOn('manual-serial', 'manual', story)).toEqual([
      'dead letters',
      'acks after their call',
      'acks out of order',
      'replays behind a later record',
    ]);
  });

  it('reports that no commit met an unwritten reply', () => {
    const story = (h: SampleHistory) => {
      h.handle('a', 'request', 1);
      h.note('a', { type: 'replied', id: 1 });
      h.commit('a', 'request', 1);
    };
    expect(missingOn('request', 'request', story)).toEqual(['commits while a reply is unwritten']);
  });
});
