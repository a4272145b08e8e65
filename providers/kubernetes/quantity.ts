const QUANTITY = /^(\d*\.?\d+(?:[eE][+-]?\d+)?)(?:(m)|([kMGTPE])|([KMGTPE])i)?$/;

/** A Kubernetes quantity such as 250m or 1Gi as a number, or NaN. YAML gives a plain one as a number already. */
export function amountOf(quantity: string | number): number {
  const [, digits, milli, decimal, binary] = QUANTITY.exec(String(quantity)) ?? [];
  const power = (letter: string | undefined): number => (letter ? "KMGTPE".indexOf(letter.toUpperCase()) + 1 : 0);
  return Number(digits) * (milli ? 1e-3 : 1000 ** power(decimal) * 1024 ** power(binary));
}
