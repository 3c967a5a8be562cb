import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { parseArguments } from '../../../lib/cli/arguments.js';
import { connectionOptions } from '../../../lib/cli/settings.js';
import { parseCount, parseRate, parseTime } from '../../../lib/cli/values.js';

const parse = (line: string) => parseArguments(line.split(' ').filter(Boolean));

describe('arguments', () => {
  it('takes flags anywhere, in every form', () => {
    expect(parse('--json dlq -g billing show a.dlq 0:1 --error=-x')).toEqual({
      kind: 'command',
      command: 'dlq show',
      operands: ['a.dlq', '0:1'],
      flags: new Map(Object.entries({ json: 'true', group: 'billing', error: '-x' })),
    });
  });

  it.for([
    ['', undefined],
    ['dlq --help', undefined],
    ['help lag', 'lag'],
    ['dlq redrive a.dlq --nonsense -h', 'dlq redrive'],
    ['dlq list --since --help', 'dlq list'],
  ])('reads "%s" as a call for help', ([line, command]) => {
    expect(parse(line)).toEqual({ kind: 'help', command });
  });

  it.for([
    ['dlq', 'A command is needed'],
    ['dlq lst a', 'Did you mean dlq list?'],
    ['redrive a', 'Did you mean dlq redrive?'],
    ['lags', 'Did you mean lag?'],
    ['dlq list', '<topic> is missing'],
    ['dlq list a --gruop b', 'Did you mean --group?'],
    ['lag --bootstrap-server a:1', 'Did you mean --brokers?'],
    ['lag --constructor', 'Unknown flag --constructor'],
    ['dlq list a --dry-run', '--dry-run is not a flag of dlq list'],
    ['dlq redrive a --group --dry-run', '--group needs a value'],
    ['dlq redrive a --group=', '--group needs a value'],
    ['dlq redrive a --dry-run=false', '--dry-run takes no value'],
    ['dlq redrive a -g b -g c', '--group is given twice'],
    ['dlq redrive a -dry-run', 'Unknown flag -dry-run. Did you mean --dry-run?'],
    ['dlq redrive a -group b', 'Unknown flag -group. Did you mean --group?'],
    ['dlq redrive a -error=b', 'Unknown flag -error. Did you mean --error?'],
    ['dlq redrive a —dry-run', 'Unknown flag —dry-run. Did you mean --dry-run?'],
  ])('refuses "%s"', ([line, message]) => {
    expect(() => parse(line)).toThrow(message);
  });

  it.for(['--password hunter2', '--sasl-password=hunter2', '-pxxunter2', 'hunter2', '--x:hunter2'])(
    'does not repeat the secret in "%s"',
    (words) => {
      expect(() => parse(`lag ${words}`)).toThrow(/^(?!.*unter2)/);
    },
  );
});

describe('values', () => {
  const now = Date.parse('2025-03-10T12:00:00Z');

  it.for([
    ['2h', '2025-03-10T10:00Z'],
    ['1h30m', '2025-03-10T10:30Z'],
    [' 1.5 Hours ago', '2025-03-10T10:30Z'],
    ['1w', '2025-03-03T12:00Z'],
    ['2025-03-01', '2025-03-01T00:00Z'],
    ['2025-03-01 09:30 UTC', '2025-03-01T09:30Z'],
    ['2025-03-01T09:30:15,5+0100', '2025-03-01T08:30:15.500Z'],
    ['2025-03-01t09:30:15.123456-05', '2025-03-01T14:30:15.123Z'],
  ])('reads the time "%s"', ([text, expected]) => {
    expect(parseTime('since', text, now)).toEqual(new Date(expected));
  });

  it.for([
    ...['2', '1M', '1y', '-2h', '1,5h', '1.500s', '01/02/2025', '1741608000', '9'.repeat(20) + 'd'],
    ...['2025-03-01T09:30', '2025-02-30', '2025-13-01', '2025-03-01T09:30+25:00', '2025-03-01-05'],
  ])('refuses the time "%s"', (text) => {
    expect(() => parseTime('since', text, now)).toThrow(`--since "${text}"`);
  });

  it('reads plain numbers only', () => {
    expect(['1500', '0.5', '20/s'].map((text) => parseRate('rate', text))).toEqual([1500, 0.5, 20]);
    for (const text of ['0', '-1', '1,000', '1.000', '1e3', '0x10', '5/m']) {
      expect(() => parseRate('rate', text)).toThrow('--rate');
      expect(() => parseCount('limit', text)).toThrow('--limit');
    }
  });
});

describe('connection flags', () => {
  const options = (flags, env) =>
    connectionOptions(new Map(Object.entries(flags)), env, expect.unreachable);

  it('override a variable under any name, and a secret with its file', ({ onTestFinished }) => {
    const folder = mkdtempSync(join(tmpdir(), 'cli-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const file = join(folder, 'password');
    writeFileSync(file, 'from-file\r\n');
    const env = { kafka_broker: 'a:1', KAFKA_API_KEY: 'me', KAFKA_API_SECRET: 'x', KAFKA_TLS: '0' };
    const flags = { brokers: 'b:2', 'sasl-password-file': file, 'security-protocol': 'sasl_ssl' };
    const { client } = options(flags, env);
    expect(client).toMatchObject({
      brokers: ['b:2'],
      sasl: { username: 'me', password: 'from-file' },
    });
    expect(client.ssl).toBeTruthy();
  });

  it('are named in errors, which show no secret', () => {
    expect(() => options({}, {})).toThrow('KAFKA_BROKERS (or --brokers) must list');
    expect(() => options({ brokers: 'me:hunter2@a:1' }, {})).toThrow(/^--brokers (?!.*hunter2)/);
    const flags = { brokers: 'a:1', 'sasl-username': 'me', 'sasl-password-file': 'hunter2' };
    expect(() => options(flags, {})).toThrow(/^--sasl-password-file (?!.*hunter2)/);
  });
});
