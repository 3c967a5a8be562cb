import { NestMicroservice } from '@nestjs/microservices';
import type { Log } from '../driver/driver.js';
import { Pauses } from './group/pauses.js';

/*
 * Nest closes a transport only after it has destroyed the providers, and tells it nothing before.
 * A signal listener of our own could not delay Nest, could not know whether the signal starts a
 * shutdown, and would change how the process exits. So we wrap the methods that run the hooks.
 * Every shutdown goes through them, whether a signal or `close()` began it.
 */

export interface ShutdownListener {
  /** No provider is destroyed until this resolves. */
  onStart(): Promise<void>;
  /** The last hook has run, or one has thrown. After a throw, Nest closes no transport. */
  onEnd(failure?: { error: unknown }): Promise<void>;
}

/** The user's pauses, with one for the shutdown that no `resume` can undo. */
export class ServerPauses extends Pauses {
  shuttingDown = false;

  override holds(source: Parameters<Pauses['holds']>[0]): boolean {
    return this.shuttingDown || super.holds(source);
  }
}

/** What we read of a microservice, or of the application that it is connected to. */
interface Application {
  serverInstance?: object;
  getMicroservices?(): Application[];
}

/** The methods of Nest's application context that run the hooks, in their order. */
const STEPS = ['callDestroyHook', 'callBeforeShutdownHook', 'callShutdownHook'] as const;
type Step = (typeof STEPS)[number];
type RunHooks = (this: Application, ...args: unknown[]) => Promise<void>;

const listeners = new WeakMap<object, ShutdownListener>();
let watching = false;

/** Tells `listener` about the shutdown of any application that has `server` as a strategy. */
export function watchShutdown(server: object, listener: ShutdownListener, log: Log): void {
  listeners.set(server, listener);
  if (watching) return;
  watching = true;
  const context = Object.getPrototypeOf(NestMicroservice.prototype) as Record<Step, RunHooks>;
  if (STEPS.every((step) => typeof context[step] === 'function')) {
    for (const step of STEPS) context[step] = wrap(step, context[step]);
  } else {
    log.warn('This version of Nest does not show its shutdown. Call server.drain() before it.');
  }
}

function wrap(step: Step, runHooks: RunHooks): RunHooks {
  return function (...args) {
    const found = listenersOf(this);
    const run = (): Promise<void> => runHooks.apply(this, args);
    return found.length === 0 ? run() : runStep(step, run, found);
  };
}

async function runStep(
  step: Step,
  run: () => Promise<void>,
  found: readonly ShutdownListener[],
): Promise<void> {
  // A fault in one server must not keep the application from shutting down.
  const tell = (send: (listener: ShutdownListener) => Promise<void>): Promise<unknown> =>
    Promise.allSettled(found.map(send));
  if (step === 'callDestroyHook') await tell((listener) => listener.onStart());
  try {
    await run();
  } catch (error) {
    await tell((listener) => listener.onEnd({ error }));
    throw error;
  }
  if (step === 'callShutdownHook') await tell((listener) => listener.onEnd());
}

function listenersOf(application: Application): ShutdownListener[] {
  return [application, ...(application.getMicroservices?.() ?? [])].flatMap(
    ({ serverInstance }) => (serverInstance && listeners.get(serverInstance)) ?? [],
  );
}
