import type { Clock } from '../../clock.js';
import type { Engine } from '../../engine/assignment.js';
import type { WriteRoom } from '../../engine/unsent-writes.js';
import type { SavedContext } from '../../observe/detached.js';
import type { ServerEvents } from '../../observe/events.js';
import type { CallServices } from '../calls/scope.js';
import type { SubscriptionServices } from '../routes/subscription.js';
import type { Pauses } from './pauses.js';

/** What all groups of a listening server share. */
export interface Services extends CallServices, SubscriptionServices {
  readonly engine: Engine;
  readonly writeRoom: WriteRoom;
  /** The async context of `listen`, in which every call starts. */
  readonly startContext: SavedContext;
  /** Times retry delays and circuit resets. */
  readonly delayClock: Clock;
  readonly events: ServerEvents;
  /** Set by `server.pause`, over all groups. */
  readonly pauses: Pauses;
}
