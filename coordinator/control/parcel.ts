// A scenario or a plan on its way to or from the planner's thread. Copying thousands of devices in one go would hold
// the event loop, so they are turned into bytes, and back, a few at a time.
import { deserialize, serialize } from 'node:v8';
import { TimeSlice } from '../../shared/async/time-slice.js';

const DEVICES_PER_PART = 100;

interface Fleet {
  devices: unknown[];
}

export interface Parcel<Whole extends Fleet> {
  /** With no devices. */
  outline: Whole;
  parts: Uint8Array[];
}

export async function pack<Whole extends Fleet>(whole: Whole): Promise<Parcel<Whole>> {
  const parts: Uint8Array[] = [];
  const slice = new TimeSlice();
  for (let from = 0; from < whole.devices.length; from += DEVICES_PER_PART) {
    if (slice.isOver) await slice.next();
    parts.push(serialize(whole.devices.slice(from, from + DEVICES_PER_PART)));
  }
  return { outline: { ...whole, devices: [] }, parts };
}

export async function unpack<Whole extends Fleet>({ outline, parts }: Parcel<Whole>): Promise<Whole> {
  const devices: unknown[] = [];
  const slice = new TimeSlice();
  for (const part of parts) {
    if (slice.isOver) await slice.next();
    devices.push(...deserialize(part));
  }
  return { ...outline, devices };
}
