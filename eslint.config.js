import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

// Imports run one way. Each folder of src/ may import itself and the folders listed here.
const pure = ['placement', 'ipam', 'lifecycle'];
const layers = {
  util: [],
  api: [],
  placement: ['api'],
  ipam: ['api'],
  lifecycle: ['api', 'placement', 'ipam'],
  kube: ['util'],
  agent: ['util', 'api'],
  store: ['util', 'api', ...pure],
  controllers: ['util', 'api', ...pure, 'store', 'kube', 'agent'],
  diagnostics: ['util', 'api', ...pure, 'store', 'kube', 'agent'],
  plugin: ['util', 'api', ...pure, 'kube'],
  dev: ['util', 'api', 'agent'],
  cli: [
    'util',
    'api',
    ...pure,
    'store',
    'kube',
    'agent',
    'controllers',
    'diagnostics',
    'plugin',
    'dev',
  ],
};

function importRules(folder, allowed) {
  const banned = Object.keys(layers).filter((other) => ![folder, ...allowed].includes(other));
  const patterns = [];
  if (banned.length > 0) {
    patterns.push({
      regex: `^(\\.\\./)+(${banned.join('|')})/`,
      message: `src/${folder} may import only: ${allowed.join(', ') || 'itself'}.`,
    });
  }
  if (pure.includes(folder)) {
    patterns.push({ regex: '^node:(?!util$)', message: `src/${folder} does no I/O.` });
  }
  if (folder === 'controllers') {
    patterns.push({ regex: '/agent/(server|drivers)', message: 'Use the agent client.' });
  }
  if (folder !== 'store' && folder !== 'dev') {
    patterns.push({ regex: '^pg$', message: 'All SQL lives in src/store.' });
  }
  return {
    files: [`src/${folder}/**`],
    rules: { 'no-restricted-imports': ['error', { patterns }] },
  };
}

export default defineConfig(
  { ignores: ['dist', '.sledyard*'] },
  js.configs.recommended,
  tseslint.configs.strictTypeChecked,
  {
    languageOptions: {
      parserOptions: { projectService: { allowDefaultProject: ['vitest.config.ts'] } },
    },
    rules: {
      eqeqeq: 'error',
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/switch-exhaustiveness-check': 'error',
    },
  },
  {
    files: ['src/**', 'scripts/**', 'bench/**'],
    rules: {
      complexity: ['error', { max: 15, variant: 'modified' }],
      'max-depth': ['error', 3],
      'max-lines': ['error', { max: 300, skipBlankLines: true, skipComments: true }],
      '@typescript-eslint/consistent-type-assertions': ['error', { assertionStyle: 'never' }],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  ...Object.entries(layers).map(([folder, allowed]) => importRules(folder, allowed)),
  {
    files: pure.map((folder) => `src/${folder}/**`),
    rules: {
      'no-restricted-properties': [
        'error',
        { object: 'Date', property: 'now', message: 'Take the time as an argument.' },
        { object: 'Math', property: 'random', message: 'Equal input gives an equal answer.' },
      ],
    },
  },
  {
    // Tests read untyped JSON, and a wrong guess about it fails the test anyway.
    files: ['test/**'],
    rules: Object.fromEntries(
      [
        'no-explicit-any',
        'no-non-null-assertion',
        'no-unsafe-argument',
        'no-unsafe-assignment',
        'no-unsafe-call',
        'no-unsafe-member-access',
        'no-unsafe-return',
        'restrict-template-expressions',
      ].map((rule) => [`@typescript-eslint/${rule}`, 'off']),
    ),
  },
  { files: ['*.js'], extends: [tseslint.configs.disableTypeChecked] },
);
