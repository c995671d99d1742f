import { formatCount } from '../../shared/base/units.js';
import { stabilityBound } from '../../shared/planning/cost.js';
import { lineChart } from '../../shared/plots/index.js';
import type { StabilityResult } from './index.js';

/** Theorem 1 with a Lipschitz constant of 1, since a language model's is not known. It has no value at the last cut. */
export function boundAt({ modelLayers, samples }: StabilityResult, layers: number): number | null {
  const model = { layers: modelLayers, hidden: 1, bytesPerValue: 4, headLayers: 0 };
  const context = { costModel: 'paper', model, lipschitz: 1, noiseDbmPerHz: 0 } as const;
  return layers < modelLayers ? stabilityBound(context, samples, layers) : null;
}

export function describeMethod({ devices, samples, tokens, steps, share, ...result }: StabilityResult): string {
  const rounds = share === 'none' ? 'no rounds' : `a round every ${result.roundEverySteps}`;
  return `${formatCount(devices, 'device')} with ${samples} samples of ${tokens} tokens each, ${formatCount(steps, 'step')}, ${rounds}, and ${result.replacements} replacements at each cut.`;
}

export function stabilityPlot(result: StabilityResult): string {
  const { model, share, byCut } = result;
  return lineChart({
    title: `Replace-one stability of ${model}, with --share ${share}`,
    x: { label: `Layers on the device, of ${result.modelLayers}` },
    y: { label: "Change of a replaced sample's loss" },
    series: [
      { name: 'measured', points: byCut.map(({ layers, value, low, high }) => ({ x: layers, value, low, high })) },
      {
        name: "Theorem 1's bound",
        dashed: true,
        points: byCut.map(({ layers }) => ({ x: layers, value: boundAt(result, layers) })),
      },
    ],
    caption: `Lower is more stable. ${describeMethod(result)} The band is the 95% interval. The bound takes the unknown Lipschitz constant as 1, so compare shapes, not heights.`,
  });
}
