// Whatever the types of Nest and kafkajs offer has a test of its effect, or is refused, or is
// listed in docs/migration.md as having no effect.
import { readFileSync } from 'node:fs';
import { KafkaBatchServer } from 'nestjs-kafka-transport';
import { beforeAll, expect, it } from 'vitest';
import { REFUSED_MEMBERS, REFUSED_OPTIONS, SHOWN } from './inventory.js';
import { readSurface } from './surface.js';

const read = (path: string) => readFileSync(new URL(`../../../${path}`, import.meta.url), 'utf8');

/** The names in the first column of the page's table. */
function listedWithNoEffect(): string[] {
  const [, section] = read('docs/migration.md').split('### What has no effect');
  const [table] = section.match(/^\|.*(\n\|.*)*/m);
  const cells = table.split('\n').map((row) => row.split('|')[1]);
  return cells.flatMap((cell) => [...cell.matchAll(/`([\w.]+)/g)].map(([, name]) => name));
}

const evidence = [...SHOWN, ...REFUSED_MEMBERS];
const tested = [...evidence.flatMap(([, , names]) => names), ...REFUSED_OPTIONS];
const listed = listedWithNoEffect();
/** What has no effect has none in any of its fields. */
const covers = (entry: string, name: string) => name === entry || name.startsWith(`${entry}.`);

let surface: string[];
beforeAll(() => void (surface = readSurface()), 240_000);

it('puts each option, member and event in exactly one group', () => {
  const groupsOf = (name: string) =>
    tested.filter((one) => one === name).length + listed.filter((one) => covers(one, name)).length;
  expect(surface.filter((name) => groupsOf(name) !== 1)).toEqual([]);
});

it('names nothing that the types lack', () => {
  expect(tested.filter((name) => !surface.includes(name))).toEqual([]);
  expect(listed.filter((entry) => !surface.some((name) => covers(entry, name)))).toEqual([]);
});

it('points to tests that exist, in files that use what they are to show', () => {
  const missing = evidence.flatMap(([file, title, names]) => {
    const text = read(file);
    const words = names.map((name) => name.split('.').at(-1));
    return [title, ...words].filter((part) => !text.includes(part)).map((part) => [file, part]);
  });
  expect(missing).toEqual([]);
});

it.for(REFUSED_OPTIONS)('refuses %s', (name) => {
  const [part, field] = name.split('.');
  expect(() => new KafkaBatchServer({ [part]: { [field]: 'x' } })).toThrow(`${name} is not used`);
});
