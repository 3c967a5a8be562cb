import { randomBytes } from 'node:crypto';
import { Witness } from './witness.js';

export { gate, until } from './wait.js';
export { Witness, type StoredRecord } from './witness.js';

export function brokers(): string[] {
  const list = process.env.KAFKA_BROKERS;
  if (!list) throw new Error('Only specs in spec/integration and spec/faults are given a broker.');
  return list.split(',');
}

export const unique = (prefix = 'spec') => `${prefix}-${randomBytes(5).toString('hex')}`;

let shared: Witness | undefined;
const witness = () => (shared ??= new Witness({ brokers: brokers() }));

export const admin: Witness['admin'] = () => witness().admin();
export const createTopic: Witness['createTopic'] = (...args) => witness().createTopic(...args);
export const deleteTopic: Witness['deleteTopic'] = (...args) => witness().deleteTopic(...args);
export const configOf: Witness['configOf'] = (...args) => witness().configOf(...args);
export const produce: Witness['produce'] = (...args) => witness().produce(...args);
export const readAll: Witness['readAll'] = (...args) => witness().readAll(...args);
export const committed: Witness['committed'] = (...args) => witness().committed(...args);
export const removeMember: Witness['removeMember'] = (...args) => witness().removeMember(...args);

/** Runs after each spec file: deletes the topics of `createTopic`, and disconnects. */
export async function cleanUp(): Promise<void> {
  if (!shared) return;
  try {
    const client = await shared.admin();
    const existing = new Set(await client.listTopics());
    const topics = shared.createdTopics.filter((topic) => existing.has(topic));
    if (topics.length > 0) await client.deleteTopics({ topics, timeout: 30_000 });
  } finally {
    await shared.close();
    shared = undefined;
  }
}
