import { printable } from '../../text.js';
import { meaningOf } from './other-names.js';
import { variableNamed, type Variable, type Variables } from './variables.js';

export interface VariableWarning {
  /** The variable that it is about, if there is one. */
  readonly variable: Variable | undefined;
  /** It holds names only, since any value may be a secret. */
  readonly message: string;
}

const notRead = (name: string, advice: string): string =>
  `${printable(name)} is set, but this transport does not read it. ${advice}`;

/** A variable that looks meant for us, unless the setting is also there under a name we read. */
function unread(name: string, variables: Variables): VariableWarning[] {
  const meaning = meaningOf(name);
  if (!meaning || variables.firstSet(...meaning.variables)) return [];
  const [variable] = meaning.variables;
  const advice = meaning.advice ? `${meaning.advice}.` : `Did you mean ${String(variable)}?`;
  return [{ variable, message: notRead(name, advice) }];
}

function doubtful([name, near]: [string, string]): VariableWarning {
  return { variable: variableNamed(near), message: notRead(name, `Did you mean ${near}?`) };
}

function commented(name: string): VariableWarning {
  const message = `${name} has a space and a "#", which count as part of its value. Give a comment a line of its own, or put another pair of quotes around the value.`;
  return { variable: variableNamed(name), message };
}

export function warningsAbout(variables: Variables): VariableWarning[] {
  return [
    ...variables.others.flatMap((name) => unread(name, variables)),
    ...[...variables.doubtful].map(doubtful),
    ...variables.commented.map(commented),
  ];
}
