import type { LaneOf } from '../../engine/backlog.js';
import { TrackedEntry } from '../../engine/entry.js';
import { synchronous } from '../../options/synchronous.js';
import { describe } from '../../text.js';
import { stringifyExact } from '../../wire/json.js';
import type { CallScope } from '../calls/scope.js';

const UNKNOWN_LANE = Symbol('records whose ordering key is unknown');

/** Turns a route's `ordering` into lanes. Undefined if its records need none. */
export function laneOf({ services, route, source }: CallScope): LaneOf | undefined {
  const { concurrency, ordering, raw } = route.settings;
  if (concurrency === 1 || ordering === 'none') return undefined;
  if (ordering === 'key') return ({ key }) => key?.toString('latin1');
  let warned = false;
  return (record) => {
    try {
      const { message } = services.decoder.parse(new TrackedEntry(record), source, raw);
      const key = synchronous(ordering(message)) ?? undefined;
      // Equal objects must share a lane, and a Map compares them by identity.
      return typeof key === 'object' ? stringifyExact(key) : key;
    } catch (error) {
      if (!warned) {
        services.log.error(
          `ordering failed for ${source.name(record)}, so such records run one at a time: ${describe(error)}`,
        );
      }
      warned = true;
      return UNKNOWN_LANE;
    }
  };
}
