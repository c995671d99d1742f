import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { linkTraces } from '../../../lab/trials/traces.js';
import { InputError } from '../../../shared/base/errors.js';
import { parseTrace, readTrace, type Trace, type TraceOptions } from '../../../shared/csv/traces.js';
import { gainTraceSchema } from '../../../shared/planning/emulation.js';
import { gainsAt } from '../../../shared/planning/gain-trace.js';
import { hasReference, referenceFile, scratchFolder } from '../../support/scratch.js';

const points = (...pairs: number[][]) => pairs.map(([atS, a]) => ({ atS, gainsDb: { a } }));
const CLEAN = points([0, -100.5], [1, -101], [3, -98.25]);
const gainsOf = (trace: Trace) => ('gains' in trace ? trace.gains : []);
const read = (text: string, options: TraceOptions = { server: 'a' }) => gainsOf(parseTrace(text, 'walk.csv', options));
const withTimes = (times: string[], heading = 'time') =>
  `${heading};gain_db\n${times.map((time, index) => `${time};${CLEAN[index].gainsDb.a}`).join('\n')}`;

describe('replaying', () => {
  test('moves linearly in dB, and starts again after the last point', () => {
    const trace = points([0, -100], [2, -110], [4, -90]);
    expect([0, 1, 2, 3.5, 4, 5].map((atS) => gainsAt(trace, atS).a)).toEqual([-100, -105, -110, -95, -90, -105]);
    expect(gainsAt(points([0, -77]), 1e6)).toEqual({ a: -77 });
  });

  test('a link named constructor holds when the next point leaves it out', () => {
    const trace = gainTraceSchema.parse([{ atS: 0, gainsDb: { constructor: -90 } }, ...points([2, -80])]);
    expect(gainsAt(trace, 1)).toEqual({ constructor: -90 });
  });

  test('a run gets its own stretch of the trace, at its own speed', () => {
    const trace = points([0, -100], [10, -110], [20, -90], [30, -95]);
    const [link] = linkTraces(trace, 'phone', 'walk.csv', { fromS: 5, speed: 10, lengthS: 2 });
    expect(link.points).toEqual([
      [0, -105],
      [0.5, -110],
      [1.5, -90],
      [2, -92.5],
    ]);
  });
});

describe('a trace as people save it reads like a clean one', () => {
  test.each([
    ['clean', 'time_s,server,gain_db\n0,a,-100.5\n1,a,-101\n3,a,-98.25\n'],
    ['semicolons and decimal commas', 'Time (s);Server;Gain (dB)\n0;a;-100,5\n1,0;a;-101\n3;a;-98,25\n'],
    ['a title and blank rows', 'Walk on Monday,,\n\ntime,server,gain\n0,a,-100.5\n,,\n\n1,a,-101\n3,a,-98.25\n\n'],
    ['missing values', 'time,gain\n0,-100.5\n0.5,\n1,-101\n2,-\n2.5,n/a\n3,-98.25\n4,NaN\n'],
    ['a column for each server', 't\ta\tb\n0\t-100.5\t-1\n1\t-101\t-1\n3\t-98.25\t-1\n'],
    ['path loss', 'time,path loss (dB)\n0,100.5\n1,101\n3,98.25\n'],
    ['rows out of order and repeated times', 'time,gain\n13,-98.25\n10,-100\n11,-101\n10,-101\n'],
    [
      'date and time apart',
      'date,time,gain\n2024-02-29,23:59:59,-100.5\n2024-03-01,00:00:00,-101\n2024-03-01,0:00:02,-98.25',
    ],
    ['milliseconds', withTimes(['500', '1500', '3500'], 'time_ms')],
  ])('%s', (_, text) => expect(read(text)).toEqual(CLEAN));

  test.each([
    ['2019.12.16_12.27.59', '2019.12.16_12.28.00', '2019.12.16_12.28.02'],
    ['2024-03-09T14:05:30.250Z', '2024-03-09T15:05:31.250+01:00', '2024-03-09T08:35:33,25-0530'],
    ['2024/03/09 14:05:30', '2024/03/09 14:05:31', '2024/03/09 14:05:33 UTC'],
    ['31.12.2023 23:59:59', '01.01.2024 00:00:00', '01.01.2024 00:00:02'],
    ['3/9/2024 11:59:59 AM', '3/9/2024 12:00:00 PM', '3/9/2024 12:00:02 PM'],
    ['9 Mar 2024 14:05:30', 'March 9, 2024 14:05:31', '09-Mar-24 14:05:33'],
    ['20240309_140530', '20240309T140531', '20240309 140533'],
    ['20240309140559', '20240309140600', '20240309140602'],
    ['23:59:59', '00:00:00', '00:00:02'],
    ['Tue Mar  4 09:15:10 UTC 2025', 'Tue Mar  4 09:15:11 UTC 2025', 'Tue Mar  4 09:15:13 UTC 2025'],
    ['Sun Mar 30 01:59:59 CET 2025', 'Sun Mar 30 03:00:00 CEST 2025', 'Sun 30 Mar 02:00:02 BST 2025'],
    ['Tue Dec 31 11:59:59 PM IST 2024', 'Wed 01 Jan 2025 12:00:00 AM IST', 'Wed Jan  1 00:00:02 IST 2025'],
    ['Tue Mar  4 09:15:10 -03 2025', 'Tue, 04 Mar 2025 12:15:11 +0000', 'Tue Mar  4 12:15:13 2025'],
    ['2025-03-04 09:15:10.000000001+01:00', '2025-03-04T09:15:11,000000002+01:00', '2025-03-04 09:15:13 CET'],
    ['1709993130', '1709993131', '1709993133'],
    ['1709993130000', '1709993131000', '1709993133000'],
  ])('times such as %s', (...times) => expect(read(withTimes(times))).toEqual(CLEAN));

  test('UTF-16 with CRLF', async () => {
    const path = join(scratchFolder(), 'walk.csv');
    writeFileSync(path, `\ufeff${withTimes(['0', '1', '3']).replaceAll('\n', '\r\n')}`, 'utf16le');
    expect(gainsOf(await readTrace(path, { server: 'a' }))).toEqual(CLEAN);
  });
});

test('links that are read at different times are each bridged', () => {
  expect(read('time,server,gain\n0,a,-100\n1,b,-80\n2,a,-110\n', {})).toEqual([
    { atS: 0, gainsDb: { a: -100, b: -80 } },
    { atS: 1, gainsDb: { a: -105, b: -80 } },
    { atS: 2, gainsDb: { a: -110, b: -80 } },
  ]);
});

test('a column of remarks is no server', () => {
  expect(read('time,a,remarks\n0,-100.5,left the lab\n1,-101\n3,-98.25,room 4\n', {})).toEqual(CLEAN);
});

test("a log's own name for the phone does not matter", () => {
  const text = 'Timestamp\tNetworkTech\tNetworkMode\tLevel\tDEVICE\n2020.01.02_10.00.00\t4G\tLTE\t-90\tPixel';
  expect(read(text, { device: 'phone-1', server: 'a', referenceDbm: 15 })).toEqual(points([0, -105]));
});

test("one device's rows are picked from a file of several", () => {
  const text = 'time,device,server,gain\n0,x,a,-100\n0,y,a,-90\n';
  expect(read(text, { device: 'y' })).toEqual(points([0, -90]));
  expect(() => read(text, {})).toThrow('several devices');
});

test('a signal log becomes gains, without its placeholders, and with 3G levels on their own scale', () => {
  const log = ['5G,-100', '5G,-200', 'LTE,2147483647', 'HSPA+,-70'].map((row, at) => `2020.01.02_10.00.0${at},${row}`);
  const text = ['Timestamp,NetworkMode,RSRP', ...log].join('\n');
  expect(read(text, { server: 'a', referenceDbm: 18, offsetDb: 1 })).toEqual(points([0, -117], [3, -102]));
  expect(() => read(text, {})).toThrow('does not name a server');
});

test('a time with no unit is read as stated, or as seconds with a word about it', () => {
  expect(read(withTimes(['0', '1000', '3000']), { server: 'a', timeUnit: 'ms' })).toEqual(CLEAN);
  expect(read(withTimes(['0', '1000000', '3000000'], 'Time (µs)'))).toEqual(CLEAN);
  expect(parseTrace(withTimes(['0', '30', '60']), 'a', { server: 'a' })).toMatchObject({
    lengthS: 60,
    notes: ['its times have no unit, and are read as seconds'],
  });
});

test("srsRAN's metrics give the primary carrier's path loss, by milliseconds that start again with each run", () => {
  const rows = ['1000;0;0.0;0.0', '2000;0;-60;100.5', '2000;1;-70;130', '3000;0;-61;101', '#eof', '1000;0;-58;98'];
  const text = ['time;cc;rsrp;pl;cfo;ul_brate', ...rows.map((row) => row.replace(/\d$/, '$&;-210;900'))].join('\n');
  expect(read(text)).toEqual(points([0, -100.5], [1, -101], [2, -98]));
  expect(read(text, { server: 'a', column: 'rsrp', referenceDbm: 0 })[0]).toEqual(points([0, -60])[0]);
});

test("Lumos5G's runs give the 5G signal, or LTE's where there is none, or their throughput", () => {
  const rows = ['1,1,CONNECTED,-90,-80,800', '1,2,NONE,-91,,40', '2,1,NONE,-92,2147483647,60', '2,2,NONE,-93,,0'];
  const text = ['run_num,seq_num,nrStatus,lte_rsrp,nr_ssRsrp,Throughput', ...rows].join('\n');
  const options = { server: 'a', referenceDbm: 10 };
  expect(read(text, options)).toEqual(points([0, -90], [1, -101], [2, -102], [3, -103]));
  expect(parseTrace(text, 'a', options).notes.join()).toMatch(/nr_ssRsrp, or else lte_rsrp.*2 runs/);
  expect(read(text, { ...options, run: 2 })).toEqual(points([0, -102], [1, -103]));
  expect(parseTrace(text, 'a', { ...options, column: 'throughput', run: 1 })).toMatchObject({
    links: new Map([['a', [{ atS: 0, bitsPerS: 8e8 }]]]),
  });
});

test.each([
  ['time,gain\n0,-100\n1,weak\n', /line 3, column "gain": "weak" is not a number/],
  ['time,gain\n0,-100\n\n1,95\n', /line 4.*negative/],
  ['time,gain\n0,-100\n,-95\n', /line 3.*time is missing/],
  ['time,gain\n14:05:30,-100\nnoon,-95\n', /line 3.*"noon" is not a time/],
  ['time,gain\n2024-02-30 14:05:30,-100\n', /line 2.*is not a time/],
  ['time,gain\n01/02/2024 23:59:59,-100\n02/02/2024 00:00:01,-95\n', /line 3.*day cannot be told from the month/],
  ['time,gain\n2024-03-09 14:05,-100\n2024-03-09 14:05,-95\n', /line 2.*lack their hours or seconds/],
  ['time,gain\n45360.58715,-100\n45360.58716,-95\n', /line 2.*day numbers/],
  ['time,gain\n0,-100\n250,-95\n', /line 2.*unit of these times is in doubt: rows are about 250 apart.*timeUnit/],
  ['time,gain\n84000000000000,-100\n84000500000000,-95\n', /in doubt/],
  [`t,gain\n${Array.from({ length: 200 }, (_, row) => `${10 * row},-90`).join('\n')}`, /in doubt/],
  ['time,gain\nMon Mar 3 09:15:10 IST 2025,-9\nMon Mar 3 09:15:11 IDT 2025,-9', /line 3.*time zone changes/],
  ['time,throughput\n0,5\n1,6\n', /unit of the rates in "throughput" is not stated.*rateUnit/],
  ['time,rate_mbps\n0,5\n1,-6\n', /line 3.*a rate lies between/],
  ['5\n10\n\n7\n', /line 4: 7 comes after 10/],
  ['5\n10\n1.5\n', /line 3: "1.5" is not a whole number/],
  ['0\n0\n', /lasts no time/],
  ['time,server,gain\n0,a,-100\n1,,-95\n', /line 3.*server's id is missing/],
  ['time,server,gain\n0,b,-100\n', /no readings for server "a"/],
])('what cannot be read names its line and cause: %j', (text, message) => {
  expect(() => read(text)).toThrow(message);
});

test('malformed traces give a valid trace or an InputError', () => {
  const cell = fc.oneof(
    fc.constantFrom('', '-', '0', '1e308', '-1e308', '-100', '-99,5', '12:00:01', '99/99/99 1:00:00', '__proto__', '"'),
    fc.string({ maxLength: 12, unit: 'binary' }),
    fc.stringMatching(/^[0-9:._/ TZ+-]{0,24}$/),
  );
  const heading = fc.constantFrom('time,gain', 'time,server,gain', 'time_ms,__proto__,b', 'date,time,rsrp', 'gain');
  const rows = fc.array(fc.array(cell, { maxLength: 3 }), { maxLength: 4 });
  fc.assert(
    fc.property(heading, rows, fc.constantFrom('a', undefined), (first, rest, server) => {
      try {
        gainTraceSchema.parse(read([first, ...rest].join('\n'), { server }));
      } catch (error) {
        expect(error).toBeInstanceOf(InputError);
      }
    }),
    { seed: 6, numRuns: 1000 },
  );
});

test.skipIf(!hasReference).each([
  ['ucc5g_driving.csv', 1351, -115.2, -101.2],
  ['ucc5g_static.csv', 1102, -118.2, -121.2],
])('reads the G-NetTrack log %s as it is', async (file, lengthS, firstDb, lastDb) => {
  const trace = gainsOf(await readTrace(referenceFile(`data/${file}`), { server: 'a' }));
  expect([trace[0], trace.at(-1)]).toEqual(points([0, firstDb], [lengthS, lastDb]));
});
