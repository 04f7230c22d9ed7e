import { median, figure } from '../numbers.js';
import type { Figure, Figures } from '../run.js';
import { isMet, type Line } from './targets.js';

const UNITS: Readonly<Record<string, string>> = {
  rate: '/s',
  ms: ' ms',
  MiB: ' MiB',
  percent: '%',
};

/** A Markdown table of medians. A ratio is taken within each run, and is the median of those. */
export function resultsTable(lines: readonly Line[], runs: readonly Figures[]): string {
  const header = ['Workload', 'Sledyard', 'Reference', 'Ratio', 'Target', 'Result'];
  return markdown(
    header,
    lines.map((line) => cellsOf(line, runs)),
  );
}

/** Every figure that was taken, with its spread. */
export function figuresTable(runs: readonly Figures[]): string {
  const values = new Map<string, number[]>();
  for (const [name, value] of runs.flatMap((run) => Object.entries(run))) {
    values.set(name, [...(values.get(name) ?? []), value]);
  }
  const rows = [...values].map(([name, all]) => [
    name,
    figure(median(all)),
    all.map(figure).join('; '),
  ]);
  return markdown(['Figure', 'Median', 'Each run'], rows);
}

function cellsOf({ workload, ours, reference, target }: Line, runs: readonly Figures[]): string[] {
  const medianOf = (pick: (run: Figures) => number | undefined): number =>
    median(runs.map((run) => pick(run) ?? NaN));
  const show = (name: Figure): string =>
    withUnit(
      name,
      medianOf((run) => run[name]),
    );

  const judged = medianOf(
    (run) => (run[ours] ?? NaN) / (reference ? (run[reference[1]] ?? NaN) : 1),
  );
  const isKnown = !Number.isNaN(judged);
  const bound = target && (reference ? figure(target.bound) : withUnit(ours, target.bound));
  return [
    workload,
    show(ours),
    reference ? `${reference[0]}: ${show(reference[1])}` : '',
    reference && isKnown ? figure(judged) : '',
    target ? `${target.is} ${bound ?? ''}` : 'none',
    target && isKnown ? (isMet(target, judged) ? 'met' : 'MISSED') : '',
  ];
}

function withUnit(name: Figure, value: number): string {
  if (Number.isNaN(value)) return 'not measured';
  return figure(value) + (UNITS[name.slice(name.lastIndexOf('.') + 1)] ?? '');
}

function markdown(header: readonly string[], rows: readonly string[][]): string {
  const widths = header.map((title, column) =>
    Math.max(title.length, ...rows.map((row) => row[column]?.length ?? 0)),
  );
  return [header, widths.map((width) => '-'.repeat(width)), ...rows]
    .map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join(' | ')} |`)
    .join('\n');
}
