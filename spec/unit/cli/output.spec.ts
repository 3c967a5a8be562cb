import { describe, expect, it } from 'vitest';
import { fit, table } from '../../../lib/cli/columns.js';
import { bytesText, details, listHeading, listRow } from '../../../lib/cli/format.js';
import { ProgressBar } from '../../../lib/cli/progress-bar.js';
import { Tally } from '../../../lib/cli/tally.js';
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
