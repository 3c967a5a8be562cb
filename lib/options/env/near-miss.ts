import { distance } from 'fastest-levenshtein';

/** A word this short is one or two letters away from many others, as SSL is from ACL and SQL. */
const SHORT_WORD = 4;

export const letters = (word: string): string => Array.from(word).sort().join('');

/**
 * How to take a name that is a letter or two from a known one: as a slip of the finger, as another
 * program's variable, or as either.
 */
export function judgeNearMiss(name: string, known: string): 'slip' | 'other' | 'either' {
  const [words, knownWords] = [name.split('_'), known.split('_')];
  // A second cluster's variables are told apart by a number or a letter.
  const isExtended = words.some(
    (word, index) => word !== '' && words.toSpliced(index, 1).join('_') === known,
  );
  if (isExtended || name.replace(/\d/g, '') === known) return 'other';
  if (words.length !== knownWords.length) return 'slip';
  const verdicts = knownWords.map((right, index) => {
    const word = words[index] ?? '';
    if (right.length > SHORT_WORD || letters(word) === letters(right)) return 'slip';
    if (distance(word, right) > 1) return 'other';
    return word.length === right.length ? 'either' : 'slip';
  });
  return (['other', 'either'] as const).find((verdict) => verdicts.includes(verdict)) ?? 'slip';
}
