# From the repository's root:
#   docker build -f docker/Dockerfile -t dolfinx-bddc .
#   docker run --rm -v "$PWD/out:/dolfinx-bddc/out" dolfinx-bddc
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /dolfinx-bddc
COPY pyproject.toml README.md LICENSE ./
COPY dolfinx_bddc dolfinx_bddc
# Nothing is pinned, so pip keeps what the image ships. PYTHONPATH, which finds DOLFINx, stays too.
RUN pip install --no-cache-dir ".[demos]"
COPY demos demos

CMD ["python3", "demos/elasticity_jagged.py"]
