import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { beforeAll, describe, it } from 'vitest';
import { admin, brokers, produce, unique } from '../../support/kafka.js';
import {
  cli,
  compile,
  deadLetter,
  fill,
  jsonLines,
  launch,
  numbered,
  topicPair,
  values,
} from './support.js';

const HOSTILE = '\u001b]0;title\u0007\u001b[2J\u009b31m\u202eevil\u2066\r\b\u007f\u2028';
const ACTIVE = /[^\P{Cc}\n]|[\u2028-\u202e\u2066-\u2069]/u;

beforeAll(compile);

describe.concurrent('nest-kafka', () => {
  it('prints its version', async (test) => {
    const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8');
    const stdout = `${JSON.parse(manifest).version}\n`;
    test.expect(await cli(test, ['--version'], {})).toEqual({ code: 0, stdout, stderr: '' });
  });

  it('exits with 2 on a mistake', async (test) => {
    test.expect(await cli(test, ['dlq', 'redrive', 'a.dlq', '--dryrun'])).toEqual({
      code: 2,
      stdout: '',
      stderr: 'nest-kafka: Unknown flag --dryrun. Did you mean --dry-run?\n',
    });
  });

  it('exits with 1 on a failure, and suggests a topic', async (test) => {
    const { dlq } = await topicPair();
    const { code, stderr } = await cli(test, ['dlq', 'list', `${dlq}x`, '--json']);
    test.expect(code).toBe(1);
    test.expect(JSON.parse(stderr)).toEqual({
      type: 'error',
      code: 'UNKNOWN_TOPIC',
      message: `Topic "${dlq}x" does not exist. Did you mean "${dlq}"?`,
    });
  });

  it('warns about a variable that it does not read, as text or as JSON', async (test) => {
    const env = { KAFKA_URL: 'hunter2', KAFKA_USE_SSL: 'hunter2', KAFKA_CONSUMER_GROUP: 'billing' };
    const [text, json] = await Promise.all([
      cli(test, ['lag', '--brokers', brokers().join(), '--group', unique()], env),
      cli(test, ['lag', '--json', '--ssl'], env),
    ]);
    const unread = 'is set, but this transport does not read it. Did you mean';
    test
      .expect(text.stderr.split('\n').filter((line) => line.includes('warning')))
      .toEqual([`nest-kafka: warning: KAFKA_USE_SSL ${unread} KAFKA_SSL?`]);
    test.expect(jsonLines(json.stderr)).toMatchObject([
      { type: 'warning', message: `KAFKA_URL ${unread} KAFKA_BROKERS?` },
      { type: 'error', code: 'INVALID_OPTIONS' },
    ]);
  });

  it('gives up on a broker that does not answer, and prints no secret', async (test) => {
    const server = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
    test.onTestFinished(() => void server.close());
    await once(server, 'listening');
    const address = `127.0.0.1:${(server.address() as AddressInfo).port}`;
    const env = { KAFKA_BROKERS: address, KAFKA_USERNAME: 'me', KAFKA_PASSWORD: 'hunter2' };
    const { code, stdout, stderr } = await cli(test, ['lag'], env);
    test.expect({ code, stdout }).toEqual({ code: 1, stdout: '' });
    test.expect(stderr).toContain(address);
    test.expect(stderr).toMatch(/^nest-kafka: (?!.*hunter2).*\n$/);
  });

  it('keeps hostile records as text, and loses nothing in JSON', async (test) => {
    const { topic, dlq } = await topicPair();
    const binary = Buffer.from([0x9b, 0x33, 0xff]);
    const headers = { [HOSTILE]: HOSTILE, 'kafka_dlt-exception-stacktrace': HOSTILE };
    const texts = { key: HOSTILE, group: HOSTILE, error: HOSTILE, message: HOSTILE };
    await produce(dlq, [
      deadLetter(topic, HOSTILE, { ...texts, headers }),
      deadLetter(HOSTILE, binary, { headers: { 'kafka_dlt-original-offset': 'x' } }),
      'é'.repeat(200_000),
    ]);
    const runs = await Promise.all([
      cli(test, ['dlq', 'list', dlq]),
      cli(test, ['dlq', 'show', dlq]),
      cli(test, ['dlq', 'list', dlq, '--json']),
    ]);
    for (const { code, stdout, stderr } of runs) {
      test.expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
      test.expect(stdout).toContain('\\u001b[2J');
      test.expect(stdout).not.toMatch(ACTIVE);
    }
    const [listed, shown, json] = runs.map(({ stdout }) => stdout);
    test.expect(listed).toContain('3 pending, 0 redriven, 0 dismissed.');
    test.expect(shown).toContain('0x9b33ff');
    test.expect(shown).toContain('kafka_dlt-original-offset is not an 8-byte offset');
    test.expect(shown).toContain('é… (400000 bytes)');
    const [first, second, third, summary] = jsonLines(json);
    test.expect(first).toMatchObject({ value: { text: HOSTILE }, error: { message: HOSTILE } });
    test.expect(first.headers).toContainEqual({ key: HOSTILE, value: { text: HOSTILE } });
    test.expect(second.value).toEqual({ base64: binary.toString('base64') });
    test.expect(third).toMatchObject({ value: { text: 'é'.repeat(200_000) }, groupId: null });
    test.expect(summary).toMatchObject({ type: 'summary', total: 3 });
  });

  it('ends quietly when its reader leaves', async (test) => {
    const { dlq } = await topicPair();
    await produce(dlq, numbered(10_000));
    const { child, ended } = launch(test, ['dlq', 'list', dlq, '--json']);
    await once(child.stdout, 'data');
    child.stdout.destroy();
    const { code, stdout, stderr } = await ended;
    test.expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    test.expect(stdout).not.toContain('"summary"');
  });

  it('goes on after SIGINT and after a kill, and sends each record once', async (test) => {
    const { topic, dlq } = await topicPair();
    const all = numbered(2000);
    await produce(dlq, [...all.map((n) => deadLetter(topic, n)), 'bare']);
    const args = ['dlq', 'redrive', dlq];

    const first = launch(test, [...args, '--rate', '10', '--json']);
    await values(topic, 1);
    first.child.kill('SIGINT');
    const { code, stdout, stderr } = await first.ended;
    const { sent, interrupted } = JSON.parse(stdout);
    test
      .expect({ code, stderr, interrupted })
      .toEqual({ code: 130, stderr: '', interrupted: true });
    test.expect(await values(topic, sent)).toEqual(all.slice(0, sent));

    const second = launch(test, [...args, '--rate', '10']);
    await values(topic, sent + 1);
    second.child.kill('SIGKILL');
    await second.ended;

    const third = await cli(test, args);
    test.expect(third).toMatchObject({ code: 3, stderr: '' });
    test.expect(third.stdout).toContain('0:2000  Its headers name no original topic');
    test.expect(await values(topic, all.length)).toEqual(all);
  });

  it('shows lag, with a flag in place of a variable', async (test) => {
    const { topic } = await topicPair({ partitions: 2 });
    const group = unique('group');
    const timestamp = String(Date.now() - 3 * 3_600_000);
    await produce(
      topic,
      [0, 0, 0, 1].map((partition) => ({ partition, value: 'x', timestamp })),
    );
    const partitions = [{ partition: 0, offset: '1' }];
    await (await admin()).setOffsets({ groupId: `${group}-server`, topic, partitions });
    const args = ['lag', '-g', group, '--brokers', brokers().join()];
    const { code, stdout } = await cli(test, args, { KAFKA_BOOTSTRAP_SERVERS: 'no address' });
    test.expect(code).toBe(0);
    test
      .expect(stdout.split('\n').map((line) => line.replace(/ +/g, ' ')))
      .toEqual([
        'GROUP TOPIC PARTITION COMMITTED END LAG OLDEST MEMBERS',
        `${group}-server ${topic} 0 1 3 2 3h 0`,
        `${group}-server ${topic} 1 - 1 1 3h 0`,
        '',
        'Total lag: 3',
        `${group}-server is behind and has no members.`,
        '',
      ]);
  });

  it('says in JSON where to go on with a search that has a limit', async (test) => {
    const { topic, dlq } = await topicPair();
    await fill(dlq, topic, 5);
    const last = async (...flags: string[]) => {
      const { stdout } = await cli(test, ['dlq', 'show', dlq, '--json', '--limit', '2', ...flags]);
      return jsonLines(stdout).at(-1);
    };
    test.expect(await Promise.all([last('--search', 'no'), last()])).toMatchObject([
      { type: 'more', next: { partition: 0, offset: 2 } },
      { type: 'dead-letter', offset: 1 },
    ]);
  });

  it('lists, searches in steps, dismisses and sends chosen records', async (test) => {
    const { topic, dlq } = await topicPair();
    await fill(dlq, topic, 30, (n) => ({ key: n === 29 ? 'needle' : null }));
    const said = async (...args: string[]) => {
      const { code, stdout, stderr } = await cli(test, ['dlq', ...args]);
      return `${stdout}${stderr}exit ${code}`;
    };
    const [cut, bounded, rest, unfiltered, live] = await Promise.all([
      said('list', dlq, '--limit', '2'),
      said('list', dlq, '--search', 'needle', '--max-scan', '10'),
      said('list', dlq, '--start', '0:28', '--json', '--summary', '--limit', '1'),
      said('dismiss', dlq),
      said('list', topic),
    ]);
    test
      .expect(cut)
      .toContain('Stopped at --limit 2, with 28 offsets left. Go on with --start 0:2.');
    test.expect(bounded).toMatch(/matches so far.\nStopped at --max-scan 10, .* --start 0:10\./);
    test.expect(rest).toMatch(/"pending":1,.*"next":{"partition":0,"offset":29}/);
    test.expect(unfiltered).toMatch(/--all.*\nexit 2$/);
    test.expect(live).toMatch(new RegExp(`no dead-letter topic.*"${dlq}".*\nexit 2$`));

    test
      .expect(await said('dismiss', dlq, '0:0', '0:3', '0:99'))
      .toBe(
        'Dismissed 2 records.\nLeft 1 that cannot be dismissed:\n  0:99  There is no record.\nexit 3',
      );
    test
      .expect(await said('redrive', dlq, '--limit', '3'))
      .toMatch(/^Sent 3 records.*Passed over 2 dismissed.\nStopped at --limit.*exit 0$/s);
    test.expect(await values(topic, 3)).toEqual(['1', '2', '4']);
    const [summary, topics] = await Promise.all([
      said('list', dlq, '--summary'),
      said('topics', topic),
    ]);
    test.expect(summary).toMatch(/25 +30 +Error: no\n\n25 pending, 3 redriven, 2 dismissed\./);
    test.expect(topics).toMatch(new RegExp(`${dlq} +25 +3 +2 +30\n`));
  });
});
