export { dismissDeadLetters } from './dismiss.js';
export { getConsumerLag } from './lag.js';
export { listDeadLetters, searchDeadLetters, showDeadLetter } from './read.js';
export { redriveDeadLetters } from './redrive.js';
export { listDeadLetterTopics } from './topics.js';
export type {
  DeadLetter,
  DeadLetterQuery,
  DeadLetterState,
  DeadLetterTopic,
  DismissOptions,
  DismissResult,
  GroupLag,
  LagQuery,
  RedriveOptions,
  RedriveResult,
  SearchOptions,
  SearchResult,
} from './types.js';
