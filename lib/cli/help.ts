import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import {
  COMMAND_NAMES,
  COMMANDS,
  CONNECTION_FLAGS,
  GENERAL_FLAGS,
  type CommandName,
  type Flags,
} from './grammar.js';

const EXIT_CODES = `Exit codes:
  0 done   1 failed   2 wrong usage or settings   3 some records were left
  130, 143 interrupted`;

function section(title: string, flags: Flags): string {
  const rows = Object.entries(flags).map(([name, { short, value, help }]) => {
    const usage = `${short ? `-${short},` : '   '} --${name}${value ? ` <${value}>` : ''}`;
    return `  ${usage.padEnd(31)} ${help}`;
  });
  return [`${title}:`, ...rows].join('\n');
}

export function usage(name: CommandName): string {
  return ['nest-kafka', name, ...COMMANDS[name].operands, '[flags]'].join(' ');
}

export function help(name: CommandName | undefined): string {
  const commands = COMMAND_NAMES.map((one) => `  ${one.padEnd(13)}${COMMANDS[one].summary}`);
  const about = name
    ? [`Usage: ${usage(name)}`, `${COMMANDS[name].summary}.`]
    : ['Usage: nest-kafka <command> [flags]', ['Commands:', ...commands].join('\n')];
  return [
    ...about,
    section('Flags', { ...(name && COMMANDS[name].flags), ...GENERAL_FLAGS }),
    section('Connection (each flag overrides its variable)', CONNECTION_FLAGS),
    EXIT_CODES,
    name
      ? `Example:\n  nest-kafka ${name} ${COMMANDS[name].example}`
      : 'Run nest-kafka <command> --help for the flags of a command.',
  ].join('\n\n');
}

/** Found from the script's path, because this file is compiled to both module systems. */
export function version(script: string): string {
  for (let folder = dirname(realpathSync(script)); ; folder = dirname(folder)) {
    const file = join(folder, 'package.json');
    const found = existsSync(file) && (JSON.parse(readFileSync(file, 'utf8')) as object);
    if (found && 'version' in found) return String(found.version);
    if (folder === dirname(folder)) return 'unknown';
  }
}
