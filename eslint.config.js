import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import tseslint from 'typescript-eslint';

const folders = (names, allowTypeImports) => ({
  regex: `^(\\.\\.?/)+(${names.join('|')})/`,
  allowTypeImports,
  message: 'This import runs against the direction of the layers.',
});
const kafkajsAtRunTime = {
  regex: '^kafkajs(/|$)',
  allowTypeImports: true,
  message: 'Only lib/driver loads kafkajs; use `import type`.',
};
const frameworks = {
  regex: '^(@nestjs/|kafkajs(/|$))|/driver/kafka/',
  message: 'The engine knows neither Nest nor kafkajs.',
};
const leaves = folders(['testing', 'cli'], false);
const upperLayers = folders(
  ['server', 'client', 'engine', 'failure', 'publish', 'dead-letters'],
  true,
);

/** What each part of lib may not import. A later entry replaces an earlier one. */
const forbiddenImports = {
  'lib/**': [kafkajsAtRunTime, leaves],
  'lib/engine/**': [frameworks, leaves, folders(['server', 'client', 'failure', 'publish'], false)],
  'lib/driver/**': [leaves, upperLayers],
  'lib/{wire,options}/**': [kafkajsAtRunTime, leaves, upperLayers],
  'lib/server/**': [kafkajsAtRunTime, leaves, folders(['client'], false)],
  'lib/dead-letters/**': [kafkajsAtRunTime, leaves, folders(['server', 'client'], false)],
  'lib/client/**': [kafkajsAtRunTime, leaves, folders(['server'], false)],
  'lib/testing/**': [kafkajsAtRunTime, folders(['cli'], false)],
  'lib/cli/**': [kafkajsAtRunTime, folders(['testing'], false)],
};

const unusedVariables = ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }];

export default defineConfig(
  globalIgnores(['**/dist/', '**/coverage/']),
  js.configs.recommended,
  {
    name: 'source',
    files: ['{lib,scripts,bench,sample-apps}/**/*.{ts,cts}'],
    ignores: ['**/*.spec.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: {
      parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname },
    },
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/no-extraneous-class': ['error', { allowWithDecorator: true }],
      '@typescript-eslint/no-import-type-side-effects': 'error',
      '@typescript-eslint/no-unused-vars': unusedVariables,
      '@typescript-eslint/restrict-template-expressions': [
        'error',
        { allowNumber: true, allowAny: false, allowNullish: false },
      ],
    },
  },
  {
    name: 'hot loops, whose indexes are known to be in range',
    files: ['lib/driver/{assigners,codec}/**/*.ts', 'lib/engine/**/*.ts'],
    rules: { '@typescript-eslint/no-non-null-assertion': 'off' },
  },
  {
    name: 'optional packages, which bundlers accept only as a plain require',
    files: ['lib/**/*.cts'],
    rules: {
      '@typescript-eslint/no-require-imports': 'off',
      '@typescript-eslint/no-unsafe-assignment': 'off',
      '@typescript-eslint/no-unsafe-return': 'off',
    },
  },
  Object.entries(forbiddenImports).map(([glob, patterns]) => ({
    name: `imports of ${glob}`,
    files: [`${glob}/*.ts`],
    rules: { '@typescript-eslint/no-restricted-imports': ['error', { patterns }] },
  })),
  {
    name: 'timers, which the test kit must be able to run under fake ones',
    files: ['lib/**/*.ts'],
    ignores: ['lib/{cli,driver/kafka,testing/time}/**', 'lib/clock.ts', 'lib/client/link.ts'],
    rules: {
      'no-restricted-globals': [
        'error',
        ...['setTimeout', 'setInterval', 'setImmediate', 'queueMicrotask'].map((name) => ({
          name,
          message: 'Use lib/clock.ts.',
        })),
      ],
      'no-restricted-properties': [
        'error',
        { object: 'process', property: 'nextTick', message: 'Use lib/clock.ts.' },
      ],
    },
  },
  {
    name: 'lazy imports, which the rule above does not see',
    files: ['lib/**/*.ts'],
    ignores: ['lib/driver/**'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: 'ImportExpression[source.value=/^kafkajs/]',
          message: kafkajsAtRunTime.message,
        },
      ],
    },
  },
  {
    name: 'specs and configuration, which need no type annotations',
    files: ['spec/**/*.{ts,mts,cts}', '**/*.spec.ts', '*.ts', '**/*.{js,mjs,cjs}'],
    extends: [tseslint.configs.recommended],
    languageOptions: {
      globals: { Buffer: 'readonly', console: 'readonly', process: 'readonly' },
    },
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      '@typescript-eslint/no-explicit-any': 'off',
      '@typescript-eslint/no-unused-vars': unusedVariables,
      'no-restricted-syntax': [
        'error',
        {
          selector:
            'MemberExpression[object.name=/^(describe|it|test)$/][property.name=/^(only|skip|todo)$/]',
          message: 'Every spec runs.',
        },
      ],
    },
  },
);
