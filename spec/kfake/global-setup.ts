import type { TestProject } from 'vitest/node';
import { startKfake } from '../../scripts/broker/kfake/start.js';

declare module 'vitest' {
  interface ProvidedContext {
    /** The Kafka release whose API versions kfake is capped at, or `newest` for no cap. */
    kfakeRelease: string;
  }
}

export default async function setup(project: TestProject) {
  const release = project.getProvidedContext().kfakeRelease;
  const kfake = await startKfake(release === 'newest' ? undefined : release);
  project.provide('brokers', kfake.brokers.join());
  return () => kfake.stop();
}
