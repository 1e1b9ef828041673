-- For each method of noise.toml and each period: the most noise and model error at which it holds 90% of the runs,
-- and its time and energy at the least noise.
WITH held AS (
    SELECT c.period, c.noise, e.value AS model_error, c.mean_evaluations, c.mean_energy,
        CASE
            WHEN c.adaptation = 'auto' THEN 'auto, ' || c.feedback
            WHEN c.law = 'ogy' THEN 'OGY'
            WHEN c.law = 'polyak' THEN 'Polyak'
            WHEN c.law = 'pyragas' THEN 'Pyragas'
            WHEN c.n = 0 THEN 'PFC, ' || c.feedback
            ELSE 'SPFC, ' || c.feedback
        END AS method
    FROM cells c LEFT JOIN settings e ON e.cell = c.cell AND e.name = 'model_error_a'
    WHERE (c.sweep LIKE 'noise-%' OR c.sweep LIKE 'model-%') AND c.sweep NOT LIKE '%/%' AND c.reliability >= 0.9
)
SELECT method, period, max(nullif(noise, 0)) AS noise, max(model_error) AS model_error,
    max(CASE WHEN noise = 1e-6 THEN mean_evaluations END) AS evaluations,
    max(CASE WHEN noise = 1e-6 THEN mean_energy END) AS energy
FROM held GROUP BY method, period ORDER BY method, period
