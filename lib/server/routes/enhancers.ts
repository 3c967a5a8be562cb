import { RpcContextCreator } from '@nestjs/microservices/context/rpc-context-creator.js';

/*
 * Nest gives a transport a handler with its guards and interceptors wrapped around it, and does
 * not say whether there are any. So we watch the method that wraps it, and change nothing.
 */

type Create = (...args: unknown[]) => unknown;
type Creators = Partial<Record<string, { create?: (...args: unknown[]) => unknown[] }>>;

let lastWasPlain = false;
let watching = false;

export function watchEnhancers(): void {
  if (watching) return;
  watching = true;
  const prototype = RpcContextCreator.prototype as unknown as { create: Create };
  const { create } = prototype;
  prototype.create = function (this: Creators, ...args) {
    const [instance, method, moduleKey, , contextId, inquirerId] = args;
    lastWasPlain = [this.guardsContextCreator, this.interceptorsContextCreator].every(
      (creator) =>
        creator?.create?.(instance, method, moduleKey, contextId, inquirerId).length === 0,
    );
    return create.apply(this, args);
  };
}

/** Whether the handler that Nest is adding is known to have no guard and no interceptor. */
export function isAddedHandlerPlain(): boolean {
  const plain = lastWasPlain;
  // A request-scoped handler is wrapped anew for each call, and not before it is added.
  lastWasPlain = false;
  return plain;
}
