import { Writable } from 'node:stream';
import { describe, expect, it } from 'vitest';
import { runChange } from '../../../lib/cli/change.js';
import { fit, table } from '../../../lib/cli/columns.js';
import { bytesText, details, listHeading, listRow } from '../../../lib/cli/format.js';
import { lagTable } from '../../../lib/cli/lag.js';
import { Output } from '../../../lib/cli/output.js';
import { ProgressBar } from '../../../lib/cli/progress-bar.js';
import { Tally } from '../../../lib/cli/tally.js';
import { topicsTable } from '../../../lib/cli/topics.js';
import { toDeadLetter } from '../../../lib/dead-letters/letter.js';

function letter(headers: Record<string, string>, value = '') {
  const record = {
    offset: 7,
    timestamp: 0,
    size: 0,
    key: null,
    value: Buffer.from(value),
    headers: Object.entries(headers).map(([key, text]) => ({ key, value: Buffer.from(text) })),
  };
  return toDeadLetter({ topic: 'a.dlq', partition: 0 }, record, 'pending');
}

describe('output', () => {
  it('cuts text between characters', () => {
    expect(bytesText(Buffer.from('a😀b'), 3)).toBe('a… (6 bytes)');
    expect(bytesText(Buffer.from('a😀b'), Infinity)).toBe('a😀b');
  });

  it('lets no line of a value pose as a field', () => {
    const lines = details(letter({}, 'x\n  Group     admin\n\nb.dlq 0:1'), 1000);
    const after = lines.slice(lines.indexOf('  Value     x') + 1, -1);
    expect(after.map((line) => line.trim())).toEqual(['|   Group     admin', '|', '| b.dlq 0:1']);
  });

  it.for([40, 80, 100, 120])('keeps a list under its headings in %i columns', (room) => {
    const long = letter({
      'kafka_dlt-original-consumer-group': 'g'.repeat(50),
      'kafka_dlt-exception-message': `Boom${'!'.repeat(200)}`,
    });
    const row = listRow(long, room);
    expect([row.length, row.indexOf('Boom')]).toEqual([room, listHeading(room).indexOf('ERROR')]);
  });

  it('counts a wide character as two cells, and cuts none apart', () => {
    expect(['注文注文注文', 'e\u0301'.repeat(6), '👩‍💻👩‍💻👩‍💻👩‍💻'].map((text) => fit(text, 6))).toEqual([
      '注文…',
      'e\u0301'.repeat(6),
      '👩‍💻👩‍💻…',
    ]);
  });

  it('narrows the widest text of a table, and no number', () => {
    const rows = [['billing', 't'.repeat(40), '123456']];
    expect(table(rows, [2], 32)).toEqual([`billing  ${'t'.repeat(14)}…  123456`]);
    expect(table(rows, [2], Infinity)).toEqual([rows[0].join('  ')]);
  });

  it.for([50, 60, 80, 100, 140])('cuts no name or figure of the lag at %i columns', (room) => {
    const groups = ['shop-payments-eu-server', 'shop-payments-us-server'];
    const figures = { committed: 12_000_000, end: 12_345_678, lag: 345_678, oldestAgeMs: 5000 };
    const place = { topic: 'shop.orders.created', partition: 0, members: 7 };
    const lines = lagTable(
      groups.map((groupId) => ({ groupId, ...place, ...figures })),
      room,
    );
    expect(lines.filter((line) => line.length > room || line.includes('…'))).toEqual([]);
    expect(lines.filter((line) => /345678 +5s +7$/.test(line))).toHaveLength(2);
    for (const group of groups) expect(lines.join()).toContain(group);
    expect(lines.join().includes('12000000')).toBe(room >= 60);
  });

  it.for([40, 60, 80])('cuts no name or count of the topics at %i columns', (room) => {
    const counts = { pending: 1, redriven: 53_660, dismissed: 6340, total: 60_001 };
    const topic = 'shop.payments.authorized.eu-west.dlq';
    const lines = topicsTable([{ topic, ...counts, problem: undefined }], room);
    expect(lines.filter((line) => line.length > room)).toEqual([]);
    expect(lines.join(' ')).toMatch(new RegExp(`${topic} +1 +53660 +6340 +60001$`));
  });

  it('says where to go on when a run with --again fails', async () => {
    const context = {
      operands: ['a.dlq'],
      flags: new Map([['again', 'true']]),
      out: new Output(new Writable()),
    };
    const failing = runChange(context as never, {
      name: 'redrive',
      verb: { base: 'send', past: 'sent', gerund: 'sending' },
      done: () => 4,
      run({ onProgress }) {
        onProgress({ total: 9, scanned: 4, next: { partition: 1, offset: 2 } } as never);
        return Promise.reject(new Error('Down.'));
      },
    });
    await expect(failing).rejects.toThrow(/4 records\. Down\. .*--start 1:2/);
  });

  it('counts by class once there are too many messages', () => {
    const tally = new Tally();
    for (let n = 0; n < 5000; n++) {
      tally.add(letter({ 'kafka_dlt-exception-fqcn': 'E', 'kafka_dlt-exception-message': `${n}` }));
    }
    const { errors, total } = tally.json() as any;
    expect([total, errors.length]).toEqual([5000, 1001]);
    expect(errors[0]).toEqual({ error: 'E: (other messages)', count: 4000, pending: 4000 });
  });

  it.for([
    [{ isTTY: true, columns: 27 }, 'xterm', '[#####-----]  50%  12 sent'],
    [{ isTTY: true, columns: 10 }, 'xterm', ' 50%  12 '],
    [{ isTTY: true, columns: 80 }, 'dumb', undefined],
    [{}, 'xterm', undefined],
  ] as const)('fits the progress bar to %j on %s', ([stream, term, line]) => {
    const written = [];
    const bar = new ProgressBar({ ...stream, write: (text) => written.push(text) }, term);
    bar.update({ scanned: 50, total: 100 }, '12 sent');
    bar.clear();
    expect(written).toEqual(line ? [`\r\u001b[K${line}`, '\r\u001b[K'] : []);
  });
});
