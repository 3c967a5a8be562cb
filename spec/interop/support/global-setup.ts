import type { TestProject } from 'vitest/node';
import { beside, java, python, type Command } from './programs.js';
import { installRelease } from './release.js';

declare module 'vitest' {
  interface ProvidedContext {
    foreignClients: Record<'librdkafka' | 'java', Command>;
    /** The URL of the release's entry point. */
    release: string;
  }
}

export default async function setup(project: TestProject) {
  const [release, interpreter, javaClient] = await Promise.all([
    installRelease(),
    python(),
    java(beside('Client.java')),
  ]);
  project.provide('release', release);
  project.provide('foreignClients', {
    librdkafka: [...interpreter, beside('client.py')],
    java: javaClient,
  });
}
