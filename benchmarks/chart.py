"""The throughput chart, as SVG."""

_ROW, _LEFT, _BAR = 30, 190, 380


def draw(found: dict[str, dict[str, float]]) -> str:
    top = max(one["rate"] for one in found.values())
    height = _ROW * len(found) + 50
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 {height}"',
        'font-family="sans-serif" font-size="14">',
        f'<rect width="760" height="{height}" fill="white"/>',
        '<text x="12" y="24" font-weight="bold">Requests a second, one uvicorn worker</text>',
    ]
    for row, (name, one) in enumerate(sorted(found.items(), key=lambda item: -item[1]["rate"])):
        y, width = 40 + row * _ROW, round(_BAR * one["rate"] / top)
        colour = "#1f5fbf" if name.startswith(("Redis", "SQLite")) else "#8a94a3"
        label = f"{one['rate']:,.0f}, p99 {one['p99']:.0f} ms"
        parts += [
            f'<text x="{_LEFT - 8}" y="{y + 16}" text-anchor="end">{name}</text>',
            f'<rect x="{_LEFT}" y="{y}" width="{width}" height="22" fill="{colour}"/>',
            f'<text x="{_LEFT + width + 8}" y="{y + 16}">{label}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
