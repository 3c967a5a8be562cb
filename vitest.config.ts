import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const entries = {
  '': 'index',
  '/testing': 'testing/index',
  '/terminus': 'observe/terminus',
  '/prometheus': 'observe/prometheus',
  '/opentelemetry': 'observe/opentelemetry',
};

/** `newest` is kfake with no cap on its API versions. */
const kfakeReleases = (process.env.KFAKE_RELEASES ?? 'newest,2.4').split(',');

/** These keep several processes busy, so they would take `npm test` past five minutes. */
const underLoad = [
  'spec/integration/{memory,runtime}/*.spec.ts',
  'spec/integration/lifecycle/processes.spec.ts',
  'spec/faults/short-run.spec.ts',
  // This one needs a process in which nothing has tracked promises.
  'spec/integration/context/first-calls.spec.ts',
  // This one counts timers, and kafkajs clients of earlier files in a shared process leave some.
  'spec/integration/driver/cluster.spec.ts',
];

/** These mock or change a module, which would outlast them in a shared process. */
const ownProcess = [
  'spec/unit/driver/codec/{compression,kafkajs-equality,portable}.spec.ts',
  'spec/unit/{options/env,support/launcher,wire/schema}.spec.ts',
  'spec/unit/testing/fake-timers.spec.ts',
];

/** What the projects that run on one broker have in common. */
const onBroker = {
  globalSetup: ['spec/support/global-setup.ts'],
  setupFiles: ['spec/support/setup.ts'],
  testTimeout: 120_000,
  hookTimeout: 120_000,
};

export default defineConfig({
  resolve: {
    alias: Object.entries(entries).map(([subpath, file]) => ({
      find: new RegExp(`^nestjs-kafka-transport${subpath}$`),
      replacement: fileURLToPath(new URL(`lib/${file}.ts`, import.meta.url)),
    })),
  },
  oxc: { decorator: { legacy: true, emitDecoratorMetadata: true } },
  test: {
    // Specs that use a broker mostly wait, so more files than cores run at once.
    maxWorkers: 4,
    env: { KAFKAJS_NO_PARTITIONER_WARNING: '1' },
    setupFiles: ['reflect-metadata', 'spec/support/fresh-modules.ts'],
    sequence: { setupFiles: 'list' },
    projects: [
      {
        extends: true,
        test: {
          name: 'unit',
          include: ['spec/{unit,checker,simulation}/**/*.spec.ts'],
          exclude: ownProcess,
          isolate: false,
          testTimeout: 60_000,
        },
      },
      {
        extends: true,
        test: { name: 'unit-isolated', include: ownProcess, testTimeout: 60_000 },
      },
      {
        extends: true,
        test: {
          ...onBroker,
          name: 'integration',
          include: ['spec/integration/**/*.spec.ts', 'spec/faults/**/*.spec.ts'],
          exclude: underLoad,
          isolate: false,
        },
      },
      {
        extends: true,
        test: {
          ...onBroker,
          name: 'load',
          include: underLoad,
          // Each file keeps several processes busy, and more at once would starve the broker.
          maxWorkers: 2,
          sequence: { groupOrder: 2 },
          testTimeout: 240_000,
        },
      },
      {
        extends: true,
        test: {
          ...onBroker,
          name: 'interop',
          include: ['spec/interop/**/*.spec.ts'],
          globalSetup: ['spec/interop/support/global-setup.ts', 'spec/support/global-setup.ts'],
          testTimeout: 300_000,
        },
      },
      {
        extends: true,
        test: {
          ...onBroker,
          name: 'samples',
          include: ['spec/samples/**/*.spec.ts'],
          testTimeout: 240_000,
          hookTimeout: 300_000,
        },
      },
      {
        extends: true,
        test: {
          ...onBroker,
          name: 'outages',
          include: ['spec/outages/**/*.spec.ts'],
          testTimeout: 180_000,
        },
      },
      {
        extends: true,
        test: {
          name: 'cluster',
          include: ['spec/cluster/**/*.spec.ts'],
          // Each file starts JVMs of its own.
          maxWorkers: 1,
          sequence: { groupOrder: 1 },
          testTimeout: 300_000,
          hookTimeout: 600_000,
        },
      },
      ...kfakeReleases.map((release) => ({
        extends: true as const,
        test: {
          ...onBroker,
          name: `kfake-${release}`,
          include: [
            'spec/kfake/*.spec.ts',
            'spec/integration/contract/*.spec.ts',
            'spec/integration/consuming/{batches,routes}.spec.ts',
            'spec/integration/failures/{dead-letters,retry-topics}.spec.ts',
            'spec/integration/groups/rebalance.spec.ts',
            'spec/integration/publishing/{emit,transactions}.spec.ts',
            'spec/integration/requests/requests.spec.ts',
            'spec/integration/transactions/handlers.spec.ts',
            // These need topic ids, or KIP-848.
            ...(release === 'newest'
              ? ['spec/integration/groups/{recreated-topics,cooperative,static}.spec.ts']
              : []),
          ],
          isolate: false,
          provide: { kfakeRelease: release },
          globalSetup: ['spec/kfake/global-setup.ts'],
        },
      })),
    ],
  },
});
