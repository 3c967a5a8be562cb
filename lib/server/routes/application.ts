import { types } from 'node:util';
import { NestMicroservice } from '@nestjs/microservices';

/*
 * Nest gives a transport its handlers, but not their classes, their pipes or the providers. So we
 * watch the method that registers the handlers, and change nothing.
 */

/** What we read of Nest's record of a controller, a provider or a pipe. */
export interface Wrapper {
  readonly instance?: unknown;
  readonly metatype?: unknown;
}

export interface NestModule {
  readonly controllers: ReadonlyMap<unknown, Wrapper>;
  readonly providers: ReadonlyMap<unknown, Wrapper>;
  readonly injectables: ReadonlyMap<unknown, Wrapper>;
}

export interface Application {
  readonly modules: readonly NestModule[];
  /** Instances or classes. They are those that the handlers were given, and no later ones. */
  readonly globalPipes: readonly unknown[];
}

export interface Method {
  /** As `Class.method`. */
  readonly name: string;
  readonly key: string;
  readonly prototype: object;
  readonly callback: object;
}

interface Microservice {
  serverInstance?: object;
  container?: { getModules?(): ReadonlyMap<string, NestModule> };
  applicationConfig?: { getGlobalPipes?(): unknown[]; getGlobalRequestPipes?(): Wrapper[] };
  registerListeners?: (this: Microservice, ...args: unknown[]) => unknown;
}

const applications = new WeakMap<object, Application>();
let watching = false;

export function watchApplications(): void {
  if (watching) return;
  watching = true;
  const prototype = NestMicroservice.prototype as unknown as Microservice;
  const { registerListeners } = prototype;
  if (!registerListeners) return;
  prototype.registerListeners = function (...args) {
    const { serverInstance, container, applicationConfig: config } = this;
    const scoped = config?.getGlobalRequestPipes?.().map(({ metatype }) => metatype) ?? [];
    const application = {
      modules: [...(container?.getModules?.().values() ?? [])],
      globalPipes: [...(config?.getGlobalPipes?.() ?? []), ...scoped],
    };
    if (serverInstance) applications.set(serverInstance, application);
    return registerListeners.apply(this, args);
  };
}

/** Undefined unless Nest was given `server` itself as a strategy. */
export function applicationOf(server: object): Application | undefined {
  return applications.get(server);
}

/** Inherited ones too. No getter and no proxy is run, since a provider may be anything. */
export function methodsOf({ instance, metatype }: Wrapper): Method[] {
  const isOrdinary = typeof instance === 'object' && instance !== null && !types.isProxy(instance);
  const declared = typeof metatype === 'function' ? (metatype.prototype as object) : undefined;
  const prototype = isOrdinary ? parentOf(instance) : declared;
  if (!prototype) return [];
  const members = new Map<string, unknown>();
  let level: object | undefined = prototype;
  for (; level && level !== Object.prototype && !types.isProxy(level); level = parentOf(level)) {
    for (const [key, { value }] of Object.entries(Object.getOwnPropertyDescriptors(level))) {
      if (!members.has(key)) members.set(key, value);
    }
  }
  const owner = members.get('constructor');
  if (typeof owner !== 'function' || types.isProxy(owner)) return [];
  return [...members].flatMap(([key, callback]) =>
    typeof callback === 'function' && key !== 'constructor'
      ? [{ name: `${owner.name}.${key}`, key, prototype, callback }]
      : [],
  );
}

function parentOf(object: object): object | undefined {
  return (Object.getPrototypeOf(object) as object | null) ?? undefined;
}
