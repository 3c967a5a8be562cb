import { Observable } from 'rxjs';
import { detached, SavedContext } from '../observe/detached.js';

/** Notifies each subscriber in the async context that it subscribed in. */
export function inSubscriberContext<T>(source: Observable<T>): Observable<T> {
  return new Observable((subscriber) => {
    const context = new SavedContext();
    return source.subscribe({
      next: (value) => context.run(() => subscriber.next(value)),
      error: (error: unknown) => context.run(() => subscriber.error(error)),
      complete: () => context.run(() => subscriber.complete()),
    });
  });
}

/** A listener that sees no caller's async context, and leaves nothing in the loop that calls it. */
export function detachedListener<Event>(
  listener: (event: Event) => unknown,
): (event: Event) => unknown {
  return (event) => detached(() => listener(event));
}
