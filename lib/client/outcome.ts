import { Observable, type Subscriber } from 'rxjs';
import { systemClock } from '../clock.js';

/**
 * The outcome of work that has already started, replayed to every subscriber in its own async context.
 * `onUnheard` gets a failure that reached none.
 */
export function outcomeOf<T>(work: Promise<T>, onUnheard: (error: unknown) => void): Observable<T> {
  let tell: ((subscriber: Subscriber<T>) => void) | undefined;
  const settled = work.then(
    (value) => {
      tell = (subscriber) => {
        subscriber.next(value);
        subscriber.complete();
      };
    },
    (error: unknown) => {
      let heard = false;
      tell = (subscriber) => {
        heard ||= !subscriber.closed;
        subscriber.error(error);
      };
      systemClock.defer(() => {
        if (!heard) onUnheard(error);
      });
    },
  );
  return new Observable((subscriber) => {
    if (tell) tell(subscriber);
    // A promise's reaction runs in the async context that added it.
    else void settled.then(() => tell?.(subscriber));
  });
}
