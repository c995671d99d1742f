/** A typed array that is added to at its end. */
export class GrowingArray {
  private values = new Int32Array(1024);
  length = 0;

  append(more: number[]): void {
    if (this.length + more.length > this.values.length) {
      const larger = new Int32Array(2 * (this.length + more.length));
      larger.set(this.values);
      this.values = larger;
    }
    this.values.set(more, this.length);
    this.length += more.length;
  }

  addAt(index: number, amount: number): void {
    this.values[index] += amount;
  }

  toArray(): Int32Array<ArrayBuffer> {
    return this.values.slice(0, this.length);
  }
}
