// The layers of src/. Imports run one way: each folder may import itself and the folders listed here.
const pure = ['placement', 'ipam', 'lifecycle'];
const layers = {
  util: [],
  api: [],
  placement: ['api'],
  ipam: ['api'],
  lifecycle: ['api', 'placement', 'ipam'],
  kube: ['util'],
  redfish: ['util'],
  'agent-api': ['util', 'api'],
  agent: ['util', 'api', 'agent-api'],
  store: ['util', 'api', ...pure],
  controllers: ['util', 'api', ...pure, 'store', 'kube', 'agent-api', 'redfish'],
  diagnostics: ['util', 'api', ...pure, 'store', 'kube', 'agent-api'],
  plugin: ['util', 'api', ...pure, 'kube'],
  dev: ['util', 'api', 'agent-api', 'agent'],
};

const folders = (names) => `^src/(${names.join('|')})/`;
const rule = (name, comment, from, to) => ({ name, comment, severity: 'error', from, to });

export default {
  forbidden: [
    rule('no-cycles', 'Imports form no cycle, not even of types.', {}, { circular: true }),
    ...Object.entries(layers).map(([layer, allowed]) =>
      rule(
        `layer-${layer}`,
        `src/${layer} may import only: ${['itself', ...allowed].join(', ')}.`,
        { path: folders([layer]) },
        { path: '^src/', pathNot: folders([layer, ...allowed]) },
      ),
    ),
    rule(
      'known-layers',
      'A new folder of src/ needs a line in the table of layers. src/cli wires them all.',
      { path: '^src/', pathNot: folders([...Object.keys(layers), 'cli']) },
      {},
    ),
    rule(
      'pure-decisions',
      'Decisions do no I/O.',
      { path: folders(pure) },
      { dependencyTypes: ['core'], pathNot: '^util$' },
    ),
    rule(
      'sql-in-the-store',
      'All SQL lives in src/store.',
      { pathNot: folders(['store', 'dev']) },
      { path: 'node_modules/(@types/)?pg/' },
    ),
    rule(
      'drivers-on-top',
      'Storage and network know nothing of the hypervisor that uses them.',
      { path: '^src/agent/(storage|network)/' },
      { path: '^src/agent/drivers/' },
    ),
  ],
  options: {
    tsPreCompilationDeps: true,
    doNotFollow: { path: 'node_modules' },
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'node'] },
  },
};
