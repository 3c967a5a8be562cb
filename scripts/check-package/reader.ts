import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { copyFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { RecordMetadata } from 'kafkajs';
import { lastValueFrom } from 'rxjs';
import { KafkaBatchClient } from '../../lib/index.js';
import { freePort } from '../broker/ports.js';
import { Page } from './page.js';
import { whileRunning, type RunningApp } from './running-app.js';
import { run, type Place } from './shell.js';

let lastRun: Promise<unknown> = Promise.resolve();

/** The pages name their topics, so only one of their apps at a time may use the broker. */
function alone<T>(work: () => Promise<T>): Promise<T> {
  const result = lastRun.then(work);
  lastRun = result.catch(() => undefined);
  return result;
}

/** Does what the README and the getting-started page say, with their own commands and files. */
export class Reader {
  readonly #project: Place;
  readonly #brokers: string[];
  readonly #readme: Page;
  readonly #guide: Page;

  constructor(project: Place, nest: string, brokers: string[]) {
    this.#project = project;
    this.#brokers = brokers;
    this.#readme = new Page('README.md', nest);
    this.#guide = new Page('docs/getting-started.md', nest);
  }

  async makeProject(): Promise<void> {
    const parent = { ...this.#project, cwd: dirname(this.#project.cwd) };
    await type(parent, this.#guide.blocks(/Make a project/, 'sh'));
  }

  async install(tarball: string): Promise<void> {
    copyFileSync(tarball, join(this.#project.cwd, basename(tarball)));
    await type(this.#project, this.#readme.blocks(/^Install/, 'sh'));
  }

  /** Its handlers are empty, so the group's commits show that they have run. */
  async runReadmeExample(): Promise<void> {
    this.#save(this.#readme);
    const client = new KafkaBatchClient({ client: { brokers: this.#brokers } });
    const consume = async (app: RunningApp, topic: string): Promise<void> => {
      const [stored] = await lastValueFrom(client.emit<RecordMetadata[]>(topic, { id: 1 }));
      const admin = client.unwrap().admin();
      await admin.connect();
      try {
        await app.until(`a commit for ${topic}`, async () => {
          const [found] = await admin.fetchOffsets({ groupId: 'billing-server', topics: [topic] });
          const commit = found?.partitions.find((one) => one.partition === stored?.partition);
          return Number(commit?.offset) > Number(stored?.baseOffset);
        });
      } finally {
        await admin.disconnect();
      }
    };
    await this.#whileRunning({}, 'npm start', async (app) => {
      await app.until('the start', (output) =>
        output.includes('microservice successfully started'),
      );
      await Promise.all(['orders.created', 'page.views'].map((topic) => consume(app, topic)));
    }).finally(() => client.close());
  }

  async writeGuideApp(): Promise<void> {
    await type(this.#project, this.#guide.blocks(/Add configuration|Write the application/, 'sh'));
    this.#save(this.#guide);
  }

  async testGuideApp(): Promise<void> {
    assert.match(
      await type(this.#project, this.#guide.blocks(/Test it/, 'sh')),
      /Tests:? +2 passed/,
    );
  }

  async runGuideApp(): Promise<void> {
    const [start, ...requests] = this.#guide.blocks(/Run it/, 'sh');
    const promised = this.#guide.blocks(/Run it/, 'text')[0].split('\n');
    const port = await freePort();
    const onPort = (script: string) => script.replace('localhost:3000', `localhost:${port}`);
    const env = { PORT: String(port), KAFKA_GROUP_ID: `shop-${randomUUID()}` };
    const output = await this.#whileRunning(env, start, async (app) => {
      await app.until('the start', (text) => text.includes(`Ready on port ${port}`));
      const invalid = requests.map((script) => onPort(script).replace('500', '-1'));
      assert.match(await type(this.#project, invalid), /"statusCode":400/);
      await type(this.#project, requests.map(onPort));
      await app.until('the order', (text) => text.includes('Saved an order'));
    });
    assert.deepEqual(output.match(/(?<=\[OrdersService\] ).*/g), promised);
  }

  async #whileRunning(
    env: NodeJS.ProcessEnv,
    script: string,
    use: (app: RunningApp) => Promise<void>,
  ): Promise<string> {
    const place = { ...this.#project, env: { ...this.#project.env, ...env } };
    const output = await alone(() => whileRunning(place, script, use));
    assert.doesNotMatch(output, /\b(WARN|ERROR)\b/);
    return output;
  }

  #save(page: Page): void {
    for (const [path, text] of page.files()) writeFileSync(join(this.#project.cwd, path), text);
  }
}

/** Returns all that the commands printed. */
async function type(place: Place, blocks: string[]): Promise<string> {
  const { stdout, stderr } = await run(place, 'sh', '-ec', blocks.join('\n'));
  return stdout + stderr;
}
