// Finding a table's header and delimiter. Nothing here needs Node.

export const DELIMITERS = [',', ';', '\t'];
export const HEADER_SEARCH_ROWS = 50;

export interface CsvRow {
  /** Where the row starts in the file, from 1. */
  line: number;
  cells: string[];
}

export interface FoundHeader {
  delimiter: string;
  header: CsvRow;
  /** How many of its headings are known. */
  matches: number;
}

/** `Clock (MHz)`, `clock_mhz` and `clockMHz` are one heading. */
export function foldHeading(heading: string): string {
  return heading
    .normalize('NFKC')
    .toLowerCase()
    .replace(/[^\p{L}\p{N}]/gu, '');
}

/** Excel's first line `sep=;`. Its line end is not part of it. */
export function declaredDelimiter(text: string): { delimiter: string; length: number } | undefined {
  const match = /^"?sep=([^"\n])"?[,;\t]*(?=\n)/i.exec(text);
  return match ? { delimiter: match[1], length: match[0].length } : undefined;
}

/** The early row, under any delimiter, that names the most known columns. */
export function likeliestHeader(
  earlyRows: { delimiter: string; rows: CsvRow[] }[],
  isKnown: (heading: string) => boolean,
): FoundHeader | undefined {
  let best: FoundHeader | undefined;
  for (const { delimiter, rows } of earlyRows)
    for (const header of rows) {
      const matches = header.cells.filter(isKnown).length;
      const isWider = matches === best?.matches && header.line === best.header.line;
      if (!best || matches > best.matches || (isWider && header.cells.length > best.header.cells.length))
        best = { delimiter, header, matches };
    }
  return best;
}
