import type { Library } from '../worker/protocol.js';

/** A folder of bench/peers, with an install of its own. */
export type Peer = 'tawk' | 'platformatic';

interface Entrant {
  label: string;
  library: Library | 'java';
  /** The install that it runs in, if not the main one. */
  peer?: Peer;
  node24?: boolean;
}

const entrants = {
  ours: { label: 'this transport', library: 'ours' },
  ours24: { label: 'this transport, Node 24', library: 'ours', node24: true },
  against: { label: 'another commit', library: 'ours' },
  builtin: { label: 'Nest built-in', library: 'builtin' },
  kafkajs: { label: 'kafkajs', library: 'kafkajs' },
  tawk: { label: 'tawk, Nest 11', library: 'tawk', peer: 'tawk' },
  platformatic: {
    label: 'platformatic, Node 24',
    library: 'platformatic',
    peer: 'platformatic',
    node24: true,
  },
  java: { label: 'Java tool, no JSON', library: 'java' },
} satisfies Record<string, Entrant>;

export type ContenderName = keyof typeof entrants;
export const CONTENDERS: Record<ContenderName, Entrant> = entrants;

/** What `--contender` takes. Another commit joins through `--against`. */
export const SELECTABLE = Object.keys(entrants).filter((name) => name !== 'against');
