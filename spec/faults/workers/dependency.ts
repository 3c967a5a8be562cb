import { Agent, get } from 'node:http';
import { settings } from './worker.js';

const agent = new Agent({ keepAlive: true });

/** Rejects with Node's own error, which the transport must recognize as an outage. */
export function askDependency(): Promise<void> {
  return new Promise((resolve, reject) => {
    const target = { host: '127.0.0.1', port: settings.dependencyPort, agent };
    get(target, (response) => response.resume().on('end', resolve)).on('error', reject);
  });
}
