import { messageOf } from '../text.js';
import { fieldIssues } from './class-validation.js';
import { stringifyExact } from './json.js';
import { dottedPath } from './schema.js';

/* Anything can be thrown, so nothing here trusts what it reads, and nothing here throws. */

const MAX_CAUSES = 8;
const MAX_NESTING = 4;
const ELLIPSIS = '…';
const ELLIPSIS_BYTES = 3;

const rejectedFields = new WeakMap<object, string>();

/** At most `maxBytes` of UTF-8, never ending inside a character. */
export function cut(text: string, maxBytes: number): string {
  if (text.length * 3 <= maxBytes) return text;
  const bytes = Buffer.from(text.slice(0, maxBytes + 1));
  if (bytes.length <= maxBytes) return text;
  let end = maxBytes - ELLIPSIS_BYTES;
  while (end > 0 && (bytes.readUInt8(end) & 0xc0) === 0x80) end--;
  return bytes.toString('utf8', 0, end) + ELLIPSIS;
}

function field(source: unknown, name: string): unknown {
  try {
    return (source as Record<string, unknown> | null | undefined)?.[name];
  } catch {
    return undefined;
  }
}

/** The class name, or the type of a thrown primitive. */
export function errorClass(error: unknown): string {
  if (error === null) return 'null';
  if (typeof error !== 'object') return typeof error;
  const name = field(field(error, 'constructor'), 'name');
  return typeof name === 'string' && name !== '' ? name : 'Object';
}

/** What one of Nest's exceptions was built from; undefined for any other error. */
function contentOf(error: unknown): unknown {
  if (typeof field(error, 'getResponse') === 'function') return field(error, 'response');
  return typeof field(error, 'getError') === 'function' ? field(error, 'error') : undefined;
}

/** A validator's issue, without the refused value that it may hold. Undefined for anything else. */
function issueText(content: object): string | undefined {
  const line = (path: readonly PropertyKey[], message: string): string =>
    path.length > 0 ? `${dottedPath(path)}: ${message}` : message;
  if ('property' in content && ('constraints' in content || 'children' in content)) {
    const issues = fieldIssues([content as object]);
    return issues.map(({ path, message }) => line(path, message)).join('; ');
  }
  const [path, message] = [field(content, 'path'), field(content, 'message')];
  if (typeof message !== 'string') return undefined;
  // This is how zod, valibot and Joi name a field.
  if (Array.isArray(path)) return line(path as PropertyKey[], message);
  // Ajv names it by a JSON pointer.
  const pointer = field(content, 'instancePath');
  return typeof pointer === 'string' ? line(pointer.split('/').slice(1), message) : undefined;
}

/** A copy in which each issue is its text. */
function withIssueTexts(content: unknown, depth: number): unknown {
  if (typeof content !== 'object' || content === null || depth > MAX_NESTING) return content;
  const copy = (item: unknown): unknown => withIssueTexts(item, depth + 1);
  if (Array.isArray(content)) return content.map(copy);
  if ('toJSON' in content) return content;
  return (
    issueText(content) ??
    Object.fromEntries(Object.entries(content).map(([key, item]) => [key, copy(item)]))
  );
}

function explain(content: unknown, depth: number): string {
  if (typeof content !== 'object' || content === null || depth > MAX_NESTING) {
    return messageOf(content);
  }
  const inner = contentOf(content);
  if (inner !== undefined) return explain(inner, depth + 1);
  if (Array.isArray(content)) return content.map((item) => explain(item, depth + 1)).join('; ');
  const issue = issueText(content);
  if (issue !== undefined) return issue;
  // The message of zod's own error is its issues as JSON, which may hold the refused values.
  const issues = content instanceof Error ? field(content, 'issues') : undefined;
  if (Array.isArray(issues) && Array.isArray(field(issues[0], 'path')))
    return explain(issues, depth + 1);
  const message = field(content, 'message');
  if (Array.isArray(message)) return explain(message, depth + 1);
  // Beyond a message and its status, the other fields are where the failed ones are named.
  const plain = Object.keys(content).every((key) =>
    /^(?:message|status|statusCode|error)$/.test(key),
  );
  if (content instanceof Error || (plain && typeof message === 'string')) return messageOf(content);
  return stringifyExact(withIssueTexts(content, 0)) ?? messageOf(content);
}

/** Nest's Parse pipes do not say which field of the payload they were given. */
export function noteRejectedField(error: object, name: string): void {
  rejectedFields.set(error, name);
}

/** The message; for Nest's exceptions, whose own says little, what they hold. */
export function errorMessage(error: unknown): string {
  try {
    const content = contentOf(error);
    const text = (content !== undefined && explain(content, 0)) || messageOf(error);
    const name = rejectedFields.get(error as object);
    return name === undefined ? text : `${name}: ${text}`;
  } catch {
    return messageOf(error);
  }
}

/** The stack traces of the error and its causes. Each gets a share of `maxBytes`. */
export function errorStack(error: unknown, maxBytes: number): string {
  const chain = [error];
  while (chain.length <= MAX_CAUSES) {
    const cause = field(chain.at(-1), 'cause');
    if (cause === undefined || chain.includes(cause)) break;
    chain.push(cause);
  }
  let text = '';
  for (const [index, link] of chain.entries()) {
    const stack = field(link, 'stack');
    const trace = typeof stack === 'string' ? stack : `${errorClass(link)}: ${errorMessage(link)}`;
    const share = Math.floor((maxBytes - Buffer.byteLength(text)) / (chain.length - index));
    text += cut(index === 0 ? trace : `\nCaused by: ${trace}`, share);
  }
  return text;
}
