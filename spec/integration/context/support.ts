import { AsyncLocalStorage } from 'node:async_hooks';
import { ClsServiceManager } from 'nestjs-cls';
import type { Instrument } from 'nestjs-kafka-transport';

export interface Store {
  tenant: string;
}

/** What `AsyncLocalStorage` and nestjs-cls have in common. */
export interface Storage {
  run<T>(store: Store, work: () => T): T;
  enterWith(store: Store): void;
  getStore(): Store | undefined;
}

export function clsStorage(): Storage {
  const cls = ClsServiceManager.getClsService<any>();
  return {
    run: (store, work) => cls.runWith(store, work),
    enterWith: (store) => cls.enterWith(store),
    getStore: () => cls.get(),
  };
}

export const plainStorage = (): Storage => new AsyncLocalStorage<Store>();

/** Names the tenant of the current async context. */
export function tenantsIn(storage: Storage) {
  return {
    as: <T>(tenant: string, work: () => T) => storage.run({ tenant }, work),
    enter: (tenant: string) => storage.enterWith({ tenant }),
    current: () => storage.getStore()?.tenant ?? 'nobody',
  };
}

const passThrough: Instrument = { call: (_, run) => run(), send: () => () => undefined };

/** Calls and sends take another path once there is an instrument. */
export const INSTRUMENTS = [
  { mode: 'without instruments', instruments: [] },
  { mode: 'with instruments', instruments: [passThrough] },
];

export const distinct = <T>(values: T[]) => [...new Set(values)];
