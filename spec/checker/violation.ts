export type ViolationKind =
  | 'lost'
  | 'stored twice'
  | 'never sent'
  | 'out of order'
  | 'stale replay'
  | 'overlap'
  | 'early abort'
  | 'called too soon'
  | 'early commit'
  | 'commit went back'
  | 'needless repeat'
  | 'wrongly dead-lettered'
  | 'attempt spent'
  | 'not exactly once'
  | 'over a limit'
  | 'wrong reply'
  | 'failed call'
  | 'hidden stall'
  | 'hidden outage'
  | 'false stall'
  | 'slow recovery'
  | 'broken worker';

export type Violation<Kind = ViolationKind> = readonly [kind: Kind, detail: string];
export type Findings<Kind = ViolationKind> = Generator<Violation<Kind>>;
