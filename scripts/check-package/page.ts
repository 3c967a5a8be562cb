import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { marked, type MarkedToken } from 'marked';
import { ROOT } from './shell.js';

interface Block {
  heading: string;
  language: string;
  text: string;
}

/**
 * The code blocks of a Markdown page, as a reader on one version of Nest takes them. A block's
 * first line may be a comment that names a version, as in `# Nest 11`, or the file that it is.
 */
export class Page {
  readonly #path: string;
  readonly #blocks: Block[] = [];

  constructor(path: string, nest: string) {
    this.#path = path;
    let heading = '';
    for (const token of marked.lexer(readFileSync(join(ROOT, path), 'utf8')) as MarkedToken[]) {
      if (token.type === 'heading') heading = token.text;
      if (token.type !== 'code') continue;
      const version = /^# Nest (\d+)\n/.exec(token.text)?.[1] ?? nest;
      if (version !== nest) continue;
      this.#blocks.push({ heading, language: token.lang ?? '', text: token.text });
    }
  }

  /** The text of each block in `language` below a heading that matches. */
  blocks(heading: RegExp, language: string): [string, ...string[]] {
    const [first, ...others] = this.#blocks
      .filter((block) => heading.test(block.heading) && block.language === language)
      .map(({ text }) => text);
    assert.ok(first, `${this.#path} has no ${language} block under ${String(heading)}`);
    return [first, ...others];
  }

  files(): [path: string, text: string][] {
    return this.#blocks.flatMap(({ language, text }) => {
      if (language !== 'ts' && language !== 'ini') return [];
      const path = /^(?:\/\/|#) (\S+)\n/.exec(text)?.[1];
      assert.ok(path, `A ${language} block of ${this.#path} does not name its file`);
      return [[path, `${text}\n`]];
    });
  }
}
